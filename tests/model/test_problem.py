"""Coefficients and conditions: every kind, and every mistake."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import HALVES, cube, integral, nodal_error

ENDS = [fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")]


def step_kinds(domain):
    """Diffusion 1 in the west and 3 in the east, in every way that it can be given."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: 1 + 2 * (x[0] > 0.5))

    def step(x):
        return ufl.conditional(x[0] > 0.5, 3, 1)

    return {
        "names": {"west": 1, "east": 3},
        "tags": {1: 1.0, 2: (3 * np.eye(dim)).tolist()},
        "mixed": {"west": lambda x: ufl.Identity(dim), 2: fem.Constant(mesh, 3.0)},
        "function": function,
        "expression": step(ufl.SpatialCoordinate(mesh)),
        "lambda": step,
        "closure": lambda x: function * ufl.Identity(dim),
    }


@pytest.mark.parametrize(
    "kind", ["names", "tags", "mixed", "function", "expression", "lambda", "closure"]
)
def test_every_kind_of_coefficient_follows_refinement(dim, kind):
    domain = cube(dim, 2, regions=HALVES)
    problem = fv.Problem(domain, diffusion=step_kinds(domain)[kind], bcs=ENDS)
    for _ in range(2):
        solution = fv.solve(problem)
        assert nodal_error(solution.u, lambda x: np.minimum(1.5 * x[0], 0.5 + x[0] / 2)) < 1e-12
        assert solution.outflow("left") == pytest.approx(1.5)
        problem = fv.refine(fv.refine(problem, range(min(problem.domain.grid.count, 2))))


def test_changed_constants_and_functions_give_the_new_answer():
    domain = cube(2, 4)
    constant, function = (
        fem.Constant(domain.mesh, 1.0),
        fem.Function(fem.functionspace(domain.mesh, ("P", 1))),
    )
    problem = fv.Problem(domain, diffusion=constant, bcs=[ENDS[0], fv.Dirichlet(function, "right")])
    function.x.array[:] = 2
    finer = fv.refine(problem)
    assert fv.solve(problem).outflow("left") == pytest.approx(2)
    constant.value, function.x.array[:] = 5, 3
    assert fv.solve(problem).outflow("left") == pytest.approx(15)
    assert fv.solve(finer).outflow("left") == pytest.approx(10)  # its Function is a copy


def test_selectors_and_measures(dim):
    domain = cube(dim, 2, regions=HALVES)
    assert integral(1 * domain.dx("west")) == pytest.approx(0.5)
    assert integral(1 * domain.dx([1, "east"])) == pytest.approx(1)
    assert integral(1 * domain.ds(["left", 2])) == pytest.approx(2)
    assert integral(1 * domain.ds(lambda x: x[0] < 0.6)) == pytest.approx(dim)
    assert integral(1 * domain.ds()) == pytest.approx(2 * dim)


def test_a_problem_is_immutable():
    problem = fv.Problem(cube(2, 2).mesh)
    with pytest.raises(AttributeError):
        problem.diffusion = 2


def stranger():
    return fem.Function(fem.functionspace(cube(2, 3).mesh, ("P", 1)))


MISTAKES = {
    "unknown region": ({"diffusion": {"west": 1, "peat": 2}}, 'unknown region "peat".*"east"'),
    "missing region": (
        {"diffusion": {"west": 1}},
        r'no value for region "east" \(tag 2\); it has "west"',
    ),
    "negative": ({"diffusion": {"west": 1, "east": -1}}, "not positive definite"),
    "zero": ({"diffusion": 0}, "not positive definite"),
    "indefinite": ({"diffusion": [[1, 2], [2, 1]]}, "not positive definite"),
    "unsymmetric": ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
    "locally negative": ({"diffusion": lambda x: x[0] - 0.1}, "not positive definite"),
    "nan": ({"source": float("nan")}, "source is nan"),
    "nan field": ({"source": lambda x: ufl.sqrt(x[0] - 0.5)}, "source is NaN"),
    "nan reaction": ({"reaction": lambda x: ufl.sqrt(x[0] - 0.5)}, "reaction is NaN"),
    "nan boundary": (
        {"bcs": [fv.Dirichlet(lambda x: ufl.ln(x[0]))]},
        "Dirichlet condition has NaN",
    ),
    "singular": ({"source": 1, "bcs": []}, "singular.*imbalance is 1"),
    "shape": ({"diffusion": np.eye(3)}, r"diffusion has shape \(3, 3\)"),
    "vector source": ({"source": lambda x: x}, "source has shape"),
    "text": ({"source": "1"}, "source is '1'"),
    "complex": ({"source": 1j}, "real number"),
    "numpy": ({"source": lambda x: np.sin(x[0])}, "NumPy"),
    "branch": ({"source": lambda x: 1 if x[0] < 0.5 else 0}, "ufl.conditional"),
    "other mesh": ({"source": lambda x: stranger()}, "Function on another mesh"),
    "unknown part": ({"bcs": [fv.Dirichlet(0, "river")]}, 'unknown boundary part "river"'),
    "region as part": ({"bcs": [fv.Dirichlet(0, "west")]}, 'unknown boundary part "west"'),
    "empty predicate": ({"bcs": [fv.Dirichlet(0, lambda x: x[0] > 2)]}, "matches no facet"),
    "overlap": ({"bcs": [fv.Dirichlet(0), fv.Neumann(1, "top")]}, "two conditions overlap"),
    "no condition": ({"bcs": [3]}, "must be a Dirichlet"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistakes_get_an_error_that_names_them(mistake):
    arguments, message = MISTAKES[mistake]
    with pytest.raises(fv.InputError, match=message):
        fv.solve(fv.Problem(cube(2, 4, regions=HALVES), **{"bcs": ENDS} | arguments))


def test_arguments_of_the_wrong_type_are_refused():
    problem = fv.Problem(cube(2, 2), bcs=ENDS)
    with pytest.raises(fv.InputError, match="read_mesh"):
        fv.Problem("mesh.msh")
    with pytest.raises(fv.InputError, match=r"such as VertexCentered\(\)"):
        fv.solve(problem, fv.VertexCentered)
    with pytest.raises(fv.InputError, match="must be a Solution"):
        fv.estimate(problem)
