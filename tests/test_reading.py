"""Mesh files. Two layers in series, of diffusion 1 and 3, carry a flow of 1.5."""

import re

import numpy as np
import pytest
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import integral, public_data
from meshfiles import gmsh_text, layers, written

VERSIONS = ["2", "2.2", "4.1"]


def flow(domain, sand="sand", clay="clay", inlet="in", outlet="out"):
    bcs = [fv.Dirichlet(1, inlet), fv.Dirichlet(0, outlet)]
    problem = fv.Problem(domain, diffusion={sand: 1, clay: 3}, bcs=bcs)
    return fv.solve(fv.refine(problem)).outflow(outlet)


@pytest.mark.parametrize("version", VERSIONS)
def test_gmsh_groups_work_by_name_and_by_number(dim, version, folder):
    domain = fv.read_mesh(written(folder / "a.msh", gmsh_text(layers(dim), version)))
    assert flow(domain) == pytest.approx(1.5)
    assert flow(domain, 1, 2, 1, 2) == pytest.approx(1.5)
    assert integral(1 * domain.dx("clay")) == pytest.approx(0.5)
    assert integral(1 * domain.ds("in")) == pytest.approx(1)


def test_spe10_model_1_is_solved_within_its_bracket():
    text = public_data("spe10/PERM_SPE10MODEL1.INC").read_text()
    body = re.sub(r"--.*", "", text).split("PERMX")[1].split("/")[0]
    field = np.array(body.split(), float).reshape(20, 100)
    domain = catalog.box(100, 20, upper=(2500, 50))
    permeability = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    permeability.interpolate(lambda x: field[(x[1] // 2.5).astype(int), (x[0] // 25).astype(int)])
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    result = fv.adapt(
        fv.Problem(domain, diffusion=permeability, bcs=bcs), rtol=0.05, progress=False
    )
    # With a unit drop the flow is the energy, which exceeds the exact one by the error squared.
    flow, estimate = result.solution.outflow("right"), result.estimate
    assert result.converged and estimate.guaranteed
    assert flow - estimate.total**2 <= 2.58902
    assert flow - estimate.lower**2 >= 2.58831
