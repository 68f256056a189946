"""Every demo, at a small size, on one rank and on two, with its number checked."""

import re

import pytest

from helpers import ROOT, public_data, run_python

pytestmark = pytest.mark.serial

# name: arguments, the text before a number, and the range that the number must lie in
DEMOS = {
    # The rain on a surface that rises by 12 m over 340 m.
    "aquifer": (["--rtol", 0.1], "outflow through river:", 3.40211e-6, 3.40213e-6),
    "l_shape": (["--tol", 0.03], "effectivity", 1, 1.05),
    "checkerboard": (["--contrast", 5], "effectivity", 1, 1.1),
    # The energy grows with the domain: it lies between those of a unit cube and of the whole one.
    "fichera": (["--rtol", 0.3], "energy norm", (7 * 0.0201685) ** 0.5, (32 * 0.0201685) ** 0.5),
    "three_layers": (["--dofs", 1000], "out over in:", 1 - 1e-8, 1 + 1e-8),
    "reservoir": (["--dofs", 5000], "unaccounted share of the leak:", 0, 1e-8),
    "certify": (["--cells", 8], "degree 1 effectivity", 1, 1.1),
    "schemes": (["--dofs", 1000], "least effectivity", 1, 1.1),
    # Layers along the flow conduct by their arithmetic mean, and no medium conducts better.
    "upscaling": (["--shape", 6, 12, "--rtol", 0.05], "share of the arithmetic mean:", 0.1, 1),
    # Gardner's law makes the equation linear in exp(h), and its mean over x is known.
    "unsaturated": (["--rtol", 0.01], "corrected over exact:", 0.998, 1.002),
    "heat": (["--cells", 12], "change of the heat:", 0, 1e-13),
    # The best meshes have about 1, at any size; on uniform ones the product grows without end.
    "own_estimator": (["--tol", 0.12], "root of the unknowns:", 0.5, 1.3),
    "pumping_test": (["--rtol", 0.1], "over the peak drawdown:", 0, 0.02),
    # The water's travel time is an integral along the axis. Paths beside it take a little longer.
    "plume": ([], "over that of the water:", 1, 1.05),
    # The interval's lower end. By reciprocity, with cubic elements, the river gives 1,442 m³/d.
    "well_field": (["--rtol", 0.15], "take from the river:", 0.85 * 1442, 1442),
}
SHORT = {"aquifer", "l_shape", "three_layers", "heat"}


def number_after(text, output):
    return float(re.search(re.escape(text) + r" *([-+.e\d]*\d)", output)[1])


@pytest.mark.parametrize(
    "ranks", [1, pytest.param(2, marks=[pytest.mark.mpirun, pytest.mark.long])]
)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in SHORT)) for name in DEMOS]
)
def test_demo(name, ranks, tmp_path):
    arguments, text, low, high = DEMOS[name]
    output = run_python([f"demos/{name}.py", *arguments, "--output", tmp_path], ranks)
    assert low <= number_after(text, output) <= high
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_every_demo_is_listed():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == set(DEMOS)


@pytest.mark.mpirun
@pytest.mark.long
def test_the_aquifer_demo_takes_a_users_mesh(tmp_path):
    layers = ["SedimentLayer1=1e-4", "SedimentLayer2=1e-8", "SedimentLayer3=1e-5", "RockBed=1e-10"]
    arguments = [public_data("meshes/ogs_geolayers_2d.msh"), "--head", "Top=100,0.001"]
    output = run_python(
        ["demos/aquifer.py", *arguments, "--conductivity", *layers, "--output", tmp_path], 2
    )
    assert "Result: converged" in output and ", guaranteed" in output
    assert abs(number_after("outflow through Top:", output)) < 1e-13  # what enters there must leave
