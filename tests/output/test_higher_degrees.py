"""Files and pictures hold the polynomials, and not only their values at the vertices."""

import functools

import numpy as np
import pytest
import pyvista
from dolfinx import fem

import fvfenicsx as fv
from helpers import adapt_quietly, cube, distorted
from polynomials import DIRECTION, power


@functools.cache
def cubic(dim):
    problem = fv.Problem(cube(dim, 1), bcs=[fv.Dirichlet(0)])
    u = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 3)), name="u")
    u.interpolate(power(3))
    return fv.as_solution(problem, u)


def shown(plotter):
    data = next(data for data in plotter.meshes if "values" in data.array_names)
    plotter.close()
    return data


def test_a_saved_cubic_is_exact_between_its_nodes(dim, folder):
    """VTK takes the nodes to be evenly spaced."""
    fv.save(cubic(dim), folder / "cubic.pvd")
    data = pyvista.read(folder / "cubic.pvd")[0]
    assert len(np.unique(data.points.round(9), axis=0)) == 4**dim
    assert 3 * data.points == pytest.approx(np.rint(3 * data.points))
    for number in np.flatnonzero(data.cell_data["vtkGhostType"] == 0):
        cell = data.GetCell(number)
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.InterpolateFunctions([0.21, 0.13, 0.4 * (dim - 2)], weights)
        nodes = data.get_cell(number).point_ids
        point = weights @ data.points[nodes]
        assert weights @ data["u"][nodes] == pytest.approx(power(3)(point))


def test_the_picture_of_a_solution_follows_its_polynomial(dim):
    if plotter := fv.plot_solution(cubic(dim), mesh=True):
        data = shown(plotter)
        assert data["values"] == pytest.approx(power(3)(data.points.T))
        assert data.area == pytest.approx(1 if dim == 2 else 6) and data.n_cells > 100


def test_a_slice_and_the_flux_follow_it_too():
    if plotter := fv.plot_slice(cubic(3), at=0.4, mesh=True):
        data = shown(plotter)
        # Pieces span 1.7 / 9 of the cubic's argument, and its second derivative is below 14.
        assert data["values"] == pytest.approx(power(3)(data.points.T), abs=14 / 8 * (1.7 / 9) ** 2)
    if plotter := fv.plot_flux(cubic(2)):
        data = shown(plotter)
        size = 3 * np.linalg.norm(DIRECTION[:2]) * power(2)(data.points.T)
        assert data["values"] == pytest.approx(size, rel=1e-4)


def test_the_reference_slope_and_the_history_are_those_of_the_degree(folder):
    problem = fv.Problem(distorted(2, 2), source=1, bcs=[fv.Dirichlet(0)])
    result = adapt_quietly(problem, scheme=fv.VertexCentered(degree=2), max_dofs=150)
    fv.save_history(result, folder / "run.csv")
    assert (folder / "run.csv").read_text().splitlines()[1].startswith("0,25,")
    if figure := fv.plot_convergence(result):
        assert np.polyfit(*np.log(figure.axes[0].lines[2].get_data()), 1)[0] == pytest.approx(-1)
