"""Files and texts of pictures."""

import numpy as np
import pytest
from PIL import Image

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.output.drawing import fonts, scene
from helpers import COMM

LABEL = "\N{GREEK SMALL LETTER PHI} $5 & $6, a label that is far too long for one line " * 2


def solved(dim):
    return fv.solve(catalog.unit_load("square" if dim == 2 else "cube", 4).problem)


@pytest.mark.parametrize(
    ("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89P")]
)
def test_a_flat_picture_needs_no_renderer(dim, suffix, start, folder, monkeypatch):
    monkeypatch.setattr(scene, "has_renderer", lambda: False)
    plot = fv.plot_solution if dim == 2 else fv.plot_slice
    plot(solved(dim), folder / f"a.{suffix}", contours=True)
    assert (folder / f"a.{suffix}").read_bytes().startswith(start)


def test_a_3d_view_says_what_it_needs(monkeypatch):
    monkeypatch.setattr(scene, "has_renderer", lambda: False)
    with pytest.raises(RuntimeError, match="needs EGL"):
        fv.plot_solution(solved(3))


def test_no_text_is_cut_off(dim, folder):
    fv.plot_solution(solved(dim), folder / "a.png", label=LABEL, title=LABEL, marks=True)
    image = np.array(Image.open(folder / "a.png").convert("L"))
    assert image.min() == 0
    assert min(image[[0, -1]].min(), image[:, [0, -1]].min()) == 255


def test_chinese_is_drawn_or_said_to_be_missing(folder):
    if COMM.bcast(fonts.lacking("水头", fonts.best_file("水头"))):
        with pytest.warns(fv.Notice, match="no font on this machine"):
            fv.plot_solution(solved(2), folder / "a.png", label="水头")
        return
    for label in "水头", "浓度":
        fv.plot_solution(solved(2), folder / f"{label}.png", label=label)
    assert (folder / "水头.png").read_bytes() != (folder / "浓度.png").read_bytes()


def test_a_character_that_no_font_has_is_named(folder):
    with pytest.warns(fv.Notice, match="no font on this machine"):
        fv.plot_solution(solved(2), folder / "a.pdf", label="\U0010fff0")
