"""Runs the benchmarks, or those that are named, and prints their figures.

Contenders take turns, each in a new process with one thread. A figure is the median of its runs,
after a first run that fills the compile caches.
"""

import argparse
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent
# The exact energies: the L-shape's to 1e-13, and the Fichera corner's to about 2e-5.
ENERGIES = {2: 0.21407580268653, 3: 0.39798}


def once(script, *arguments, ranks=1, **environment):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = ["timeout", "1200", *launcher, sys.executable, HERE / script, *map(str, arguments)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    output = subprocess.check_output(command, text=True, env=os.environ | threads | environment)
    return json.loads(output.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def medians(contenders, repeats):
    """For each name, the median of each figure that its function returns."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(repeats)]
    return {
        name: {key: statistics.median(r[name][key] for r in rounds) for key in rounds[0][name]}
        for name in contenders
    }


def race(dim, tol, degrees, orders, repeats):
    """Our degrees against NGSolve's orders and, where we run degree 1, against plain DOLFINx."""
    contenders = {
        f"fvfenicsx {p}": partial(once, "tasks.py", "adaptive", dim, tol, p) for p in degrees
    }
    for degree in degrees:
        once("tasks.py", "adaptive", dim, 3 * tol, degree)
    if 1 in degrees:
        contenders["DOLFINx 1"] = partial(once, "peer_dolfinx.py", dim, tol, ENERGIES[dim])
        once("peer_dolfinx.py", dim, 3 * tol, ENERGIES[dim])
    for order in orders if importlib.util.find_spec("ngsolve") else ():
        run = partial(once, "peer_ngsolve.py", dim, tol, ENERGIES[dim], order)
        contenders[f"NGSolve {order}"] = run
    print(f"{'L-shape' if dim == 2 else 'Fichera corner'} to {tol:g}: first call, second call")
    for name, row in medians(contenders, repeats).items():
        times = f"{row['seconds']:7.2f} s{row.get('again', row['seconds']):7.2f} s"
        print(f"  {name:14}{row['dofs']:9,.0f} unknowns{times}", flush=True)


def l_shape(repeats):
    race(2, 5e-6, (3, 4), (3, 4, 5, 6, 7), repeats)
    race(2, 5e-5, (2, 3, 4), (2, 3, 4, 5, 6), repeats)
    race(2, 2e-3, (1, 2, 3, 4), (1, 2, 3, 4, 5), repeats)


def fichera(repeats):
    race(3, 0.02, (2, 3), (3, 4, 5, 6), repeats)
    race(3, 0.05, (1, 2, 3), (2, 3, 4), repeats)


def ranks(repeats):
    for dim, tol, degree in (2, 1e-3, 1), (3, 0.04, 1), (3, 0.005, 3):
        once("tasks.py", "adaptive", dim, 10 * tol, degree, ranks=2)
        runs = {n: partial(once, "tasks.py", "adaptive", dim, tol, degree, ranks=n) for n in (1, 2)}
        one, two = (row["seconds"] for row in medians(runs, repeats).values())
        times = f"{one:.1f} s on one, {two:.1f} s on two; ratio {one / two:.2f}"
        print(f"Ranks, {dim}D, degree {degree}, to {tol:g}: {times}", flush=True)


def level(repeats):
    for dim, degree in (2, 1), (2, 4), (3, 1), (3, 3):
        row = medians({"": partial(once, "tasks.py", "level", dim, degree)}, repeats)[""]
        print(f"A small level, {dim}D, degree {degree}: {1000 * row['seconds']:.0f} ms")


def estimate(repeats):
    for dim, count in (2, 632), (3, 45):
        row = medians({"": lambda d=dim, n=count: once("tasks.py", "estimate", d, n)}, repeats)[""]
        print(
            f"Estimate, {dim}D, {row['dofs']:,.0f} vertices: {row['seconds']:.2f} s; "
            f"plain solve {row['plain']:.2f} s; ratio {row['seconds'] / row['plain']:.2f}"
        )


def scaling(repeats):
    sizes = {(2, 1): (446, 1413), (3, 1): (36, 79), (2, 3): (149, 471), (3, 3): (12, 26)}
    for (dim, degree), counts in sizes.items():
        runs = {n: partial(once, "tasks.py", "scaling", dim, n, degree) for n in counts}
        rows = list(medians(runs, repeats).values())
        for row in rows:
            memory = row["bytes"] / row["dofs"] / 1000
            size = f"degree {degree}, {row['dofs']:9,.0f} unknowns"
            print(f"Scaling, {dim}D, {size}: {row['seconds']:6.2f} s, {memory:.2f} kB each")
        figures = "dofs", "seconds", "user time", "bytes"
        print("  ratios: " + ", ".join(f"{k} {rows[1][k] / rows[0][k]:.1f}" for k in figures))


def transport(_):
    for dim, count, rotating in (2, 707, 0), (2, 707, 1), (3, 79, 0):
        peclets = (0, 1, 1e2, 1e4, 1e8)[rotating:]
        rows = [once("tasks.py", "transport", dim, count, peclet, rotating) for peclet in peclets]
        flow = "rotating" if rotating else "straight"
        print(f"Transport, {dim}D, {flow}, {rows[0]['dofs']:,} vertices")
        for peclet, row in zip(peclets, rows):
            figures = f"{row['seconds']:5.1f} s, imbalance {row['imbalance']:.0e}"
            print(f"  Peclet {peclet:5.0e}: {figures}", flush=True)


def mixed(repeats):
    for dim, count in (2, 708), (3, 44):
        row = medians({"": lambda d=dim, n=count: once("tasks.py", "mixed", d, n)}, repeats)[""]
        print(
            f"Mixed, {dim}D, {row['cells']:,.0f} cells: {row['seconds']:.2f} s; vertex-centered "
            f"{row['vertex']:.2f} s; ratio {row['seconds'] / row['vertex']:.1f}"
        )


def thin(repeats):
    for count, layers, degree in (60, 12, 1), (30, 6, 2), (30, 6, 0):
        runs = {r: partial(once, "tasks.py", "thin", count, layers, r, degree) for r in (1, 1000)}
        for ratio, row in medians(runs, repeats).items():
            print(
                f"Thin layers, {f'degree {degree}' if degree else 'mixed'}, {ratio:4} to 1, "
                f"{row['dofs']:,.0f} unknowns: solve {row['solve']:.2f} s, estimate "
                f"{row['estimate']:.2f} s, lower over upper bound {row['lower']:.2f}"
            )


def pulse(repeats):
    contenders = {"fvfenicsx": partial(once, "tasks.py", "pulse", 80, 150)}
    once("tasks.py", "pulse", 8, 5)
    if importlib.util.find_spec("fipy"):
        contenders["FiPy"] = partial(once, "peer_fipy.py", 128, 800)
    for name, row in medians(contenders, repeats).items():
        figures = f"error {row['error']:.2%}, least value {row['least']:.0e}"
        print(f"Pulse, {name:10}{row['dofs']:7,.0f} unknowns: {row['seconds']:6.1f} s, {figures}")


def steps(repeats):
    for dim, count in (2, 256), (3, 40):
        row = medians({"": partial(once, "tasks.py", "steps", dim, count)}, repeats)[""]
        print(
            f"100 steps, {dim}D, {row['dofs']:,.0f} vertices: {row['seconds']:.2f} s; plain loop "
            f"{row['plain']:.2f} s; ratio {row['seconds'] / row['plain']:.2f}"
        )


def reading(repeats):
    for dim, count in (2, 708), (3, 56):
        for kind in "4.1-text.msh", "4.1.msh", "2.2.msh", "zlib.vtu":
            run = partial(once, "tasks.py", "reading", dim, count, json.dumps(kind))
            row = medians({"": run}, repeats)[""]
            times = f"{row['seconds']:.2f} s; meshio and DOLFINx {row['plain']:.2f} s"
            ratio = row["seconds"] / row["plain"]
            print(f"Reading {kind}, {dim}D, {row['cells']:,.0f} cells: {times}; ratio {ratio:.2f}")


def startup(repeats):
    """The L-shape to 5e-6 at degree 4, from the start of the process to its exit."""
    run = partial(once, "tasks.py", "process", 2, 5e-6, 4)
    with tempfile.TemporaryDirectory() as cache:
        caches = {"XDG_CACHE_HOME": cache, "NUMBA_CACHE_DIR": cache}
        cold, warm = run(**caches), medians({"": partial(run, **caches)}, repeats)[""]
    print(f"A whole process: {cold['wall']:.1f} s cold, {warm['wall']:.2f} s warm")


def messages(_):
    for dim, tol in (2, 5e-3), (3, 0.08):
        row = once("tasks.py", "messages", dim, tol, ranks=2)
        print(
            f"One level, {dim}D, 2 ranks: "
            + ", ".join(f"{n} {k}" for k, n in row.items() if k != "wall")
        )


BENCHMARKS = {
    f.__name__: f
    for f in (
        l_shape,
        fichera,
        ranks,
        level,
        estimate,
        scaling,
        transport,
        mixed,
        thin,
        pulse,
        steps,
        reading,
        startup,
        messages,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
parser.add_argument("--repeats", type=int, default=3)
args = parser.parse_args()
if unknown := set(args.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {', '.join(unknown)}")
for name in args.names or BENCHMARKS:
    BENCHMARKS[name](args.repeats)
    sys.stdout.flush()
