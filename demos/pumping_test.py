"""A pumping test with recovery in a confined aquifer, in metres and days, against Theis.

    S dh/dt - div(T grad h) = the well

The run starts from 32 triangles, and chooses its own mesh and steps.
"""

import argparse
from pathlib import Path

import numpy as np

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=0.1)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

T, S, RATE, STOP, REST = 120, 4e-4, 800, 0.5, 412  # m²/d, -, m³/d, d, m above sea level
WELL, DISTANCES = np.array([512_400, 5_403_200]), (30, 100, 300)

domain = catalog.box(4, 4, lower=WELL - 3000, upper=WELL + 3000)
problem = fv.Problem(
    domain,
    diffusion=T,
    storage=S,
    initial=REST,
    bcs=[fv.Dirichlet(REST)],
    wells=[fv.Well(WELL, fv.Schedule({0: -RATE, STOP: 0}), radius=0.5)],
)
run = fv.evolve(
    problem,
    2 * STOP,
    rtol=args.rtol,
    times=[0.01, 0.1, STOP],
    observe={f"at {r} m": WELL + r * np.array([0.8, 0.6]) for r in DISTANCES},
)


def drawdown(r, t):
    """Theis: Q / (4 pi T) E1(u), where E1(u) is the integral of exp(-u e^s) over s > 0."""
    u, s = r**2 * S / (4 * T * np.maximum(t, 1e-30)), np.linspace(0, 30, 3001)
    return RATE / (4 * np.pi * T) * np.trapezoid(np.exp(-np.outer(u, np.exp(s))), s)


# Recovery is the pump going on, and from STOP an equal injection.
theis = np.array([REST - drawdown(r, run.steps) + drawdown(r, run.steps - STOP) for r in DISTANCES])
misfit = np.abs([*run.observed.values()] - theis).max(axis=1) / (REST - theis).max(axis=1)

fv.save(run, args.output / "pumping_test.pvd")
fv.save_history(run, args.output / "pumping_test.csv")
if figure := fv.plot_series(run, log="x", xlabel="time (d); dotted: Theis", ylabel="head (m)"):
    figure.axes[0].plot(run.steps, theis.T, "k:")
    figure.axes[0].set_xlim(1e-4, 2 * STOP)
    figure.savefig(args.output / "pumping_test.png", dpi=200)
    print(run)
    print(f"largest misfit to Theis, over the peak drawdown: {misfit.max():.4f}")
