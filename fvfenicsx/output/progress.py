"""The live table of levels, and the bar of a run in time."""

import sys
import time

from fvfenicsx.adaptivity.degrees import cheaper_degree
from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.estimators.estimate import Estimator

HEADER = "level    unknowns  lower bound     estimate    tolerance  proven  seconds"


def row(number: int, level: Level) -> str:
    """One line of the table. Its estimate is the number that is held against the tolerance."""
    values = (level.lower, level.error or level.estimate, level.tolerance)
    columns = "".join(f"{'-':>13}" if value is None else f"{value:13.4e}" for value in values)
    proven = "yes" if level.guaranteed else "no"
    return f"{number:5d}{level.dofs:12,}{columns}{proven:>8}{level.seconds:9.2f}"


def print_level(result: Result) -> None:
    """Print the newest level, on rank 0."""
    if result.solution.problem.domain.grid.comm.rank == 0:
        number = len(result.history) - 1
        print(*[HEADER][number:], row(number, result.history[-1]), sep="\n", flush=True)


def print_advice(result: Result, estimator: Estimator) -> None:
    """End the table with a higher degree, where one should be far cheaper. Collective."""
    degree, solution = cheaper_degree(result, estimator), result.solution
    if degree and solution.problem.domain.grid.comm.rank == 0:
        scheme = f"{type(solution.scheme).__name__}(degree={degree})"
        print(f"A higher degree should need far fewer unknowns: try scheme={scheme}.", flush=True)


class Bar:
    """Shows how far a run has come: in place on a terminal, and else a line now and then."""

    _WIDTH = 30
    _REDRAWN, _LOGGED = 0.1, 10.0  # the seconds between two bars

    def __init__(self, until: float) -> None:
        self._until, self._shown = until, time.monotonic()
        self._live, self._open = sys.stdout.isatty(), False

    def show(self, now: float, steps: int, *, keep: bool) -> None:
        """With `keep`, the bar at the end of the run stays."""
        last = now == self._until and keep
        if not last and time.monotonic() - self._shown < (
            self._REDRAWN if self._live else self._LOGGED
        ):
            return
        share, self._shown = now / self._until, time.monotonic()
        filled = "#" * int(share * self._WIDTH)
        text = f"[{filled:<{self._WIDTH}}] {share:4.0%}  t = {now:<11.6g} step {steps:,}"
        self.clear()
        self._open = self._live and not last
        print(text, end="" if self._open else "\n", flush=True)

    def clear(self) -> None:
        if self._open:
            print("\r\x1b[K", end="", flush=True)
        self._open = False
