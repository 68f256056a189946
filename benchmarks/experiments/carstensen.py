"""Section 5 of Carstensen, Lazarov and Tomov (2005)."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import fvfenicsx as fv
from experiments.tools import adaptively, curves, panels, slope, uniformly
from fvfenicsx import catalog

PROBLEMS = {"4/3": (4 / 3, 0.0026), "2/3": (2 / 3, 0.0122), "1/2": (1 / 2, 0.0385)}
ESTIMATORS = {"averaging": fv.Averaging(), "jumps": fv.Residual(terms="jumps")}
# The jumps are about four times the error, and are given that much room.
ROOM = {"averaging": 1, "jumps": 4}
STYLES = {"error": "-", "averaging": "--", "jumps": "-."}
DEMOS = Path(__file__).parents[2] / "demos"


def repeat(folder, size):
    lines = {"uniform": [], "adaptive": []}
    for colour, (name, (exponent, tol)) in enumerate(PROBLEMS.items()):
        case, tol = catalog.corner(exponent), tol / size**0.5
        table = uniformly(case, fv.VertexCentered(), ESTIMATORS, 200_000 * size)[0]
        lines["uniform"] += _lines(name, table, colour)
        print(
            f"r^({name}), uniform: {_summary(table, *ESTIMATORS)}; order {-2 * slope(table, 2):.2f}"
        )
        for driver in ESTIMATORS:
            options = {"tol": ROOM[driver] * tol, "marking": fv.Equidistribution()}
            chosen = ESTIMATORS if driver == "averaging" else {driver: ESTIMATORS[driver]}
            table, solutions = adaptively(case, chosen, **options)
            print(f"  by {driver}: {_summary(table, *chosen)}", flush=True)
            if driver == "averaging":
                lines["adaptive"] += _lines(name, table, colour)
            if (name, driver) == ("2/3", "averaging"):
                fv.plot_indicators(fv.estimate(solutions[:4][-1]), folder / "figure_4.png")
        table = adaptively(case, {"proven": fv.Equilibrated()}, tol=tol)[0]
        print(f"  proven: {_summary(table, 'proven')}", flush=True)
    with panels(folder / "figure_5.png", 1, 2) as axes:
        for ax, title in zip(axes[0], lines):
            curves(ax, title, lines[title], x="level", scales=("linear", "log"))
    for demo, most in ("three_layers", 3032), ("reservoir", 39_752):
        for estimator in "residual", "averaging":
            print(f"{demo}, {estimator}:", flush=True)
            options = ["--estimator", estimator, "--dofs", str(max(int(most * size), 1000))]
            command = [sys.executable, DEMOS / f"{demo}.py", "--output", folder / estimator]
            printed = subprocess.check_output([*command, *options], text=True).splitlines()
            print(*(f"  {line}" for line in printed if ": " in line), sep="\n")


def _summary(table, *names):
    ratios = ", ".join(f"{name} {table[name][-1] / table['error'][-1]:.2f}" for name in names)
    size = f"{len(table['dofs'])} levels, {table['dofs'][-1]:,} vertices"
    return f"{size}, error {table['error'][-1]:.3g}; effectivity of {ratios}"


def _lines(name, table, colour):
    levels = 1 + np.arange(len(table["dofs"]))
    return [
        (f"r^({name}), {key}", levels, table[key], f"C{colour}{s}") for key, s in STYLES.items()
    ]
