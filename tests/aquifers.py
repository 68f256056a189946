"""Wells of 0.1 m in aquifers 2 km wide, in map coordinates, with their closed forms."""

import numpy as np
import ufl

import fvfenicsx as fv

CENTRE = np.array([5e5, 5.7e6])
SPOT = np.add(CENTRE, (13, -27))
RADIUS, RATE, LEVEL, FAR = 0.1, -0.02, 50.0, 1000.0
SURFACES, LAYERS = [0, 20, 25, 45], {"sand": 1e-4, "clay": 1e-8, "gravel": 5e-4}
TRANSMISSIVITY = float(np.diff(SURFACES) @ list(LAYERS.values()))
DIFFUSIVITY = 1.0
SIDES = {2: ["left", "right", "bottom", "top"], 3: ["left", "right", "front", "back"]}


def aquifer(dim, count=8, **options):
    plan = fv.box(count, count, lower=CENTRE - FAR, upper=CENTRE + FAR, **options)
    return plan if dim == 2 else fv.extrude(plan, SURFACES, names=LAYERS)


def screen(dim, spot=SPOT, **options):
    where = spot if dim == 2 else ((*spot, SURFACES[0]), (*spot, SURFACES[-1]))
    return fv.Well(where, radius=RADIUS, **options)


def beside(dim, distances, height=10):
    """Points at these distances from the well."""
    points = SPOT + np.outer(distances, (0.6, 0.8))
    return points if dim == 2 else np.column_stack([points, np.full(len(points), height)])


def thiem(r, log=np.log):
    return LEVEL + RATE / (2 * np.pi * TRANSMISSIVITY) * log(FAR / r)


def thiem_problem(dim, count=8, **well):
    """Thiem's head is given on the sides."""

    def far_head(x):
        return thiem(ufl.sqrt((x[0] - SPOT[0]) ** 2 + (x[1] - SPOT[1]) ** 2), ufl.ln)

    return fv.Problem(
        aquifer(dim, count),
        diffusion=TRANSMISSIVITY if dim == 2 else LAYERS,
        bcs=[fv.Dirichlet(far_head, SIDES[dim])],
        wells=[screen(dim, **well or {"rate": RATE})],
    )


def pumping_test(dim, count=20, **well):
    """Every layer has the same diffusivity, so all draw down alike."""
    diffusion = TRANSMISSIVITY if dim == 2 else LAYERS
    storage = TRANSMISSIVITY / DIFFUSIVITY
    if dim == 3:
        storage = {name: value / DIFFUSIVITY for name, value in LAYERS.items()}
    return fv.Problem(
        aquifer(dim, count),
        diffusion=diffusion,
        storage=storage,
        initial=LEVEL,
        bcs=[fv.Dirichlet(LEVEL, SIDES[dim])],
        wells=[screen(dim, **well)],
    )
