"""A run's budget for a region, found by taking its steps once more.

The flows between cells cost more than a step does, so a run does not find them unasked.
"""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from fvfenicsx.evolution.track import Moves, Track
from fvfenicsx.mesh.domain import Selector, as_keys
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.transient.stepper import Stepper


class RegionBudgets:
    """Those of one run, each found at the first call for it.

    Args:
        data: The run's problem, on its last mesh.
        stepper: Makes the run's stepper, given a timeline's equation.
    """

    def __init__(
        self, data: Snapshot, until: float, stepper: Callable[[Any], Stepper], moves: Moves
    ) -> None:
        self._data, self._until, self._stepper, self._moves = data, until, stepper, moves
        self._known: dict[frozenset, Budget] = {}

    def __call__(self, region: Selector) -> Budget:
        keys = frozenset(region := as_keys(region))
        if keys not in self._known:
            self._data.problem.domain.region(region)  # refuses an unknown one
            timeline = Timeline(self._data.restored().equation, self._until)
            with closing(self._stepper(timeline.equation)) as stepper:
                track = _RegionTrack(timeline, stepper, region)
                track.follow(self._moves)
                self._known[keys] = track.budget()
        return self._known[keys]


class _RegionTrack(Track):
    """Sums a region's rates, that of storage too, by the formula of the steps."""

    def __init__(self, timeline: Timeline, stepper: Stepper, region: Selector) -> None:
        super().__init__(timeline, stepper)
        self._region = region

    def _tally(self) -> np.ndarray:
        self._rates = self.instant().solution.budget(self._region)
        return self._rates.entries()

    def _period(self) -> Budget:
        return self._rates.with_entries(self.position.total)
