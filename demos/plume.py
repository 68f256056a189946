"""A spill that the regional flow carries to a pumping well, in metres and days.

    -div(T grad h) = the well,    n b dc/dt - div(D grad c) + div(q c) = the well

The computed flow q = -T grad h is the velocity. The limiter keeps the plume sharp and positive.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cell", type=float, default=10, help="in metres")
parser.add_argument("--step", type=float, default=10, help="in days")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

T, SLOPE, PORES, RATE = 400, 0.005, 0.25 * 10, 300  # m²/d, -, porosity times thickness, m³/d
WELL, DISTANCE, MASS = np.array([512_400, 5_403_200]), 300, 30_000  # m, m, g
SPILL = WELL - (DISTANCE, 0)

counts = round(480 / args.cell), round(200 / args.cell)
domain = catalog.box(*counts, lower=WELL - (380, 100), upper=WELL + 100)


def far_head(x):
    """That of a well in a uniform flow."""
    east, north = x[0] - WELL[0], x[1] - WELL[1]
    return 412 - SLOPE * east + RATE / (4 * np.pi * T) * ufl.ln(east**2 + north**2)


wells = [fv.Well(WELL, -RATE, radius=0.5)]
flow = fv.solve(fv.Problem(domain, diffusion=T, bcs=[fv.Dirichlet(far_head)], wells=wells))


def spill(x):
    """Dissolved at t = 0, in a bell that is 40 m wide."""
    square = (x[0] - SPILL[0]) ** 2 + (x[1] - SPILL[1]) ** 2
    return MASS / (PORES * np.pi * 20**2) * ufl.exp(-square / 20**2)


transport = fv.Problem(
    domain, velocity=flow, diffusion=fv.Dispersion(3, 0.3), storage=PORES, initial=spill
)
pumped = []  # the well mixes the plume with clean water, so no one point has its concentration
run = fv.evolve(
    transport,
    600,
    step=args.step,
    times=[0, 100, 200, 300],
    observe={"100 m upstream": WELL - (100, 0)},
    callback=lambda time, solution: pumped.append(-solution.budget().wells[0] / RATE),
    scheme=fv.VertexCentered(upwind="limited"),
)

# Along the axis the speed is (q + Q / (2 pi r)) / (n b); its inverse integrates to this.
reach = RATE / (2 * np.pi * T * SLOPE)
travel = PORES / (T * SLOPE) * (DISTANCE - reach * np.log(1 + DISTANCE / reach))
curve = np.array(pumped)
area = np.trapezoid(curve, run.steps)
arrival = np.trapezoid(run.steps * curve, run.steps) / area
budget = run.budget()

fv.save(run, args.output / "plume.pvd")
fv.plot_solution(run.solutions[2], args.output / "plume.png", label="mg/L")
curves = replace(run, observed=run.observed | {"pumped water": curve})
fv.plot_series(curves, args.output / "breakthrough.png", xlabel="time (d)", ylabel="mg/L")
if domain.mesh.comm.rank == 0:
    print(run, budget, sep="\n")
    print(f"area under the curve, times the rate: {RATE * area:.0f} g of {MASS} g")
    print(f"mean travel time {arrival:.1f} d, over that of the water: {arrival / travel:.4f}")
