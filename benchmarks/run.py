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
import time
from pathlib import Path

HERE = Path(__file__).parent
L_SHAPE_ENERGY = 0.214075803


def once(script, *arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = ["timeout", "1200", *launcher, sys.executable, HERE / script, *map(str, arguments)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    output = subprocess.check_output(command, text=True, env=os.environ | threads)
    return json.loads(output.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def medians(contenders, repeats):
    """For each name, the median of each figure that its function returns."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(repeats)]
    return {
        name: {key: statistics.median(r[name][key] for r in rounds) for key in rounds[0][name]}
        for name in contenders
    }


def race(title, dim, tol, repeats):
    energy = once("tasks.py", "adaptive", dim, tol)["energy"] if dim == 3 else L_SHAPE_ENERGY
    for ranks in 1, 2:
        once("tasks.py", "adaptive", dim, 3 * tol, ranks=ranks)
    once("peer_dolfinx.py", dim, 3 * tol, energy)
    contenders = {
        "fvfenicsx": lambda: once("tasks.py", "adaptive", dim, tol),
        "fvfenicsx, 2 ranks": lambda: once("tasks.py", "adaptive", dim, tol, ranks=2),
        "DOLFINx": lambda: once("peer_dolfinx.py", dim, tol, energy),
    }
    if importlib.util.find_spec("ngsolve"):
        contenders["NGSolve"] = lambda: once("peer_ngsolve.py", dim, tol, energy)
    found = medians(contenders, repeats)
    ours = found["fvfenicsx"]
    print(
        f"{title} to {tol:g}; "
        + ", ".join(f"{p} {ours[p]:.2f} s" for p in ("refine", "solve", "estimate"))
    )
    for name, row in found.items():
        ratio = ours["seconds"] / row["seconds"]
        size = f"{row['dofs']:9,.0f} unknowns"
        print(f"  {name:20}{size}{row['seconds']:7.2f} s   ours over it {ratio:.2f}")


def l_shape(repeats):
    race("L-shape", 2, 2e-3, repeats)


def fichera(repeats):
    race("Fichera corner", 3, 0.05, repeats)


def estimate(repeats):
    for dim, count in (2, 632), (3, 45):
        row = medians({"": lambda d=dim, n=count: once("tasks.py", "estimate", d, n)}, repeats)[""]
        print(
            f"Estimate, {dim}D, {row['dofs']:,.0f} vertices: {row['seconds']:.2f} s; "
            f"plain solve {row['plain']:.2f} s; ratio {row['seconds'] / row['plain']:.2f}"
        )


def scaling(repeats):
    for dim, counts in (2, (446, 1413)), (3, (36, 79)):
        runs = {n: lambda d=dim, n=n: once("tasks.py", "scaling", d, n) for n in counts}
        rows = list(medians(runs, repeats).values())
        for row in rows:
            memory = row["bytes"] / row["dofs"] / 1000
            size = f"{row['dofs']:9,.0f} vertices"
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


def startup(repeats):
    once("tasks.py", "small")
    row = medians({"": lambda: once("tasks.py", "small")}, repeats)[""]
    print(f"A small script, from start to exit: {row['wall']:.2f} s")


def messages(_):
    for dim, tol in (2, 5e-3), (3, 0.08):
        row = once("tasks.py", "messages", dim, tol, ranks=2)
        print(
            f"One level, {dim}D, 2 ranks: "
            + ", ".join(f"{n} {k}" for k, n in row.items() if k != "wall")
        )


BENCHMARKS = {
    f.__name__: f
    for f in (l_shape, fichera, estimate, scaling, transport, mixed, startup, messages)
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
