"""What lies on a picture is where the model has it."""

import numpy as np
import pytest
from PIL import Image

import fvfenicsx as fv
from drawn import drawn, pixels, segments, texts
from helpers import COMM, HALVES, cube

EAST, NORTH = 512_000, 6_123_000


def plane(x):
    return 40 + (x[0] - EAST) / 400 + (x[1] - NORTH) / 1000


def aquifer(dim):
    """The head is `plane`, from 40 to 53."""
    corners = (EAST, NORTH, 0)[:dim], (EAST + 4000, NORTH + 3000, 50)[:dim]
    domain = cube(dim, 3, lower=corners[0], upper=corners[1])
    return fv.solve(fv.Problem(domain, bcs=[fv.Dirichlet(plane)]))


def test_contours_lie_at_their_levels_and_say_so(dim):
    def read(axes):
        labels = [(t.get_text(), t.get_position()) for t in axes.texts if t.get_gid()]
        return [segments(axes, f"contour {level}") for level in (44, 47.5)], labels

    plot = fv.plot_solution if dim == 2 else fv.plot_slice
    lines, labels = drawn(plot, aquifer(dim), read, contours=[44, 47.5, 99])
    for level, ends in zip((44, 47.5), lines):
        assert plane(ends.T) == pytest.approx(level)
        assert np.abs(np.diff(ends[..., 1])).sum() == pytest.approx(3000)
    assert {text for text, _ in labels} == {"44", "47.5"}
    assert all(plane(place) == pytest.approx(float(text)) for text, place in labels)


def test_a_zoom_a_range_and_a_logarithmic_scale():
    def read(axes):
        norm = axes.images[0].norm
        return pixels(axes), axes.axis(), [norm(value) for value in (10, 100, 1000)]

    zoom = [(EAST + 500, NORTH + 100), (EAST + 900, NORTH + 300)]
    options = {"zoom": zoom, "clim": (10, 1000), "log": True}
    (x, y, values), limits, shares = drawn(fv.plot_solution, aquifer(2), read, **options)
    assert np.abs(values - plane((x, y))).max() < 1e-6
    assert limits == tuple(np.transpose(zoom).ravel())
    assert shares == pytest.approx([0, 0.5, 1])


@pytest.mark.parametrize(("given", "factor"), [(None, 25), (10, 10), (1, 1)])
def test_a_section_is_flat_and_states_its_exaggeration(given, factor):
    def read(axes):
        return pixels(axes), axes.get_aspect(), " ".join(texts(axes)), axes.axis()

    options = {"normal": "y", "at": NORTH + 700, "exaggeration": given}
    (x, _, values), aspect, said, limits = drawn(fv.plot_slice, aquifer(3), read, **options)
    assert np.abs(values - plane((x, NORTH + 700))).max() < 1e-6
    assert (aspect, limits) == (factor, (EAST, EAST + 4000, 0, 50))
    assert "y = 6123700" in said
    assert (f"vertical exaggeration {factor}" in said) == (factor != 1)


def test_a_3d_view_labels_the_contours_on_its_top():
    site = fv.extrude(fv.box(4, 4), [lambda x: 0.05 + x[0] / 20, 0])
    solution = fv.solve(fv.Problem(site, bcs=[fv.Dirichlet(lambda x: x[0])]))
    options = {"contours": [0.3, 0.6], "exaggeration": 1}
    labels = drawn(
        fv.plot_solution,
        solution,
        lambda a: {t.get_text() for t in a.texts if t.get_gid()},
        **options,
    )
    assert labels == {"0.3", "0.6"}


def test_regions_coefficients_wells_and_conditions(dim):
    well = fv.Well((0.3, 0.6) if dim == 2 else [(0.3, 0.6, 0), (0.3, 0.6, 1)], -1, radius=0.01)
    bcs = [fv.Dirichlet(1, "left"), fv.Robin(2, 0, "right")]
    diffusion = {"west": np.diag([1, 4, 2][:dim]), "east": 8}
    problem = fv.Problem(cube(dim, 4, regions=HALVES), diffusion=diffusion, bcs=bcs, wells=[well])
    cut = {"normal": "z", "at": 0.4} if dim == 3 else {}

    def read(axes):
        wells = [line.get_xydata() for line in axes.lines if line.get_gid() == "wells"]
        return texts(axes), wells, segments(axes, "condition")

    said, wells, lines = drawn(fv.plot_model, problem, read, **cut)
    assert {"west", "east", "pumping well", "Dirichlet on left", "Robin on right"} <= set(said)
    assert np.ravel(wells) == pytest.approx([0.3, 0.6])
    assert set(lines[..., 0].round(9).ravel()) == {0, 1}
    assert np.abs(np.diff(lines[..., 1])).sum() == pytest.approx(2)
    for component, west in (None, 2), ("yy", 4):
        options = {"field": "diffusion", "component": component, **cut}
        x, _, values = drawn(fv.plot_model, problem, pixels, **options)
        assert np.abs(values - np.where(x < 0.5, west, 8)).max() < 1e-9


def test_an_animation_has_a_frame_for_each_time(dim, folder):
    problem = fv.Problem(cube(dim, 2), source=1, bcs=[fv.Dirichlet(0, "left")])
    run = fv.evolve(problem, 0.3, step=0.1, times=[0, 0.1, 0.2], progress=False)
    figure = fv.plot_solution(run, folder / "run.gif")
    if COMM.rank == 0:
        assert Image.open(folder / "run.gif").n_frames == 4
        assert "t = 0.3" in texts(figure.axes[0])
    with pytest.raises(fv.InputError, match="kept none"):
        fv.plot_solution(fv.evolve(problem, 0.1, step=0.1, progress=False), folder / "a.gif")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"zoom": [(0, 0), (1, 1)]}, "zoom misses the domain"),
        ({"zoom": 2}, "lower corner"),
        ({"clim": (0, 1), "log": True}, "positive ends"),
        ({"clim": (60, None)}, "must rise"),
        ({"contours": "many"}, "list of levels"),
        ({"exaggeration": 0}, "exaggeration"),
        ({"cmap": "blew"}, "colour map"),
        ({"normal": "x"}, "needs a 3D model"),
        ({"ax": 1}, "one Matplotlib Axes"),
    ],
)
def test_a_bad_option_is_named_on_every_rank(options, cause):
    with pytest.raises(fv.InputError, match=cause):
        fv.plot_solution(aquifer(2), **options)
