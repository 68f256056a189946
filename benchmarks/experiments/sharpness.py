"""The default bounds over the true error, on adapted meshes. No paper has these."""

import fvfenicsx as fv
from fvfenicsx import catalog


def repeat(_, size):
    for name, case, degrees, most in (
        ("square", catalog.unit_load("square"), (1, 2, 3, 4), 1500),
        ("L-shape", catalog.unit_load("l_shape"), (1, 2, 3, 4), 6000),
        ("checkerboard 100", catalog.checkerboard(100), (1, 2, 3, 4), 20_000),
        ("cube", catalog.unit_load("cube", 2), (1, 2, 3), 20_000),
    ):
        found = (_last(case, fv.VertexCentered(degree=degree), most * size) for degree in degrees)
        print(f"{name}, by degree:", " | ".join(found), flush=True)
    print(
        "checkerboard 100, uniform:", _last(catalog.checkerboard(100, 32), fv.VertexCentered(), 1)
    )
    for diffusion, width in (1, 0.5), (1e-2, 0.05), (1e-4, 0.02):
        found = _last(catalog.tanh_layer(diffusion, width), fv.VertexCentered(), 20_000 * size)
        print(f"tanh layer {diffusion:g}: {found}", flush=True)


def _last(case, scheme, most):
    result = fv.adapt(case.problem, scheme=scheme, max_dofs=most, progress=False)
    error, estimate = case.error(result.solution), result.estimate
    return ", ".join(f"{bound / error:.3f}" for bound in (estimate.total, estimate.lower) if bound)
