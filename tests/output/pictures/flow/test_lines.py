"""Streamlines follow a known flow."""

import numpy as np
import pytest

import fvfenicsx as fv
from drawn import drawn, segments, texts
from helpers import cube


def read(axes):
    return segments(axes, "streamlines"), texts(axes)


def test_streamlines_follow_the_flux_and_not_the_gradient(dim):
    tensor = np.diag([1.0, 3.0, 1.0][:dim])
    problem = fv.Problem(cube(dim, 3), diffusion=tensor, bcs=[fv.Dirichlet(lambda x: -x[0] - x[1])])
    plot = fv.plot_solution if dim == 2 else fv.plot_slice
    lines, _ = drawn(plot, fv.solve(problem), read, streamlines=True)
    steps = lines[:, 1] - lines[:, 0]
    assert steps[:, 1].sum() > 10
    assert np.abs(steps[:, 1] - 3 * steps[:, 0]).max() < 1e-6


def test_the_tubes_of_a_flow_net_carry_equal_flows():
    """Two layers side by side, of which the upper carries three quarters."""
    domain = fv.box(4, 4, regions={"low": lambda x: x[1] < 0.5, "high": lambda x: x[1] > 0.5})
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(domain, diffusion={"low": 1, "high": 3}, bcs=bcs))
    lines, said = drawn(fv.plot_solution, solution, read, flow_net=5)
    y = lines[..., 1]
    passed = np.where(y < 0.5, y, 0.5 + 3 * (y - 0.5))
    assert np.unique(passed.round(5)) == pytest.approx([0.4, 0.8, 1.2, 1.6])
    assert np.diff(lines[..., 0]).sum() == pytest.approx(4, rel=1e-5)
    assert "flow between lines: 0.4" in said


def test_a_net_in_uniform_ground_has_squares():
    problem = fv.Problem(fv.box(4, 4), diffusion=7, bcs=[fv.Dirichlet(lambda x: -x[0])])
    options = {"flow_net": True, "contours": [-0.75, -0.5, -0.25]}
    lines, _ = drawn(fv.plot_solution, fv.solve(problem), read, **options)
    assert np.unique(lines[..., 1].round(5)) == pytest.approx([0.25, 0.5, 0.75])


def test_a_3d_view_has_streamlines_but_no_net():
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    solution = fv.solve(fv.Problem(cube(3, 2), bcs=bcs))
    plotter = fv.plot_solution(solution, streamlines=10)
    if plotter is not None:
        actors = plotter.actors.values()
        (paths,) = (a.mapper.dataset for a in actors if getattr(a, "mapper", 0) and _is_navy(a))
        steps = np.diff(paths.points.reshape(-1, 2, 3), axis=1)
        assert np.abs(steps[..., 1:]).max() < 1e-6
        assert 8 < steps[..., 0].sum() < 10.001
    with pytest.raises(fv.InputError, match="needs a 2D model"):
        fv.plot_slice(solution, flow_net=True)


def _is_navy(actor):
    return getattr(getattr(actor, "prop", None), "color", None) == "navy"
