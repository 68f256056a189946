"""Permeability files, as people save them."""

import itertools
import random
import warnings

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog

pytestmark = pytest.mark.serial

FIELD = [[1.5, 20, 20], [0.04, 1200.5, 6]]
VALUES = [value for row in FIELD for value in row]
CELLS = [(5e5 + 10 * (n % 3), 5.7e6 + 10 * (n // 3), n, k) for n, k in enumerate(VALUES)]
LIST = " ".join(map(str, VALUES))


def lines(template, order=range(6)):
    rows = (CELLS[n] for n in order)
    return "".join(
        template.format(x=x, y=y, n=n, k=k, i=n % 3 + 1, j=n // 3 + 1, m=n + 1) + "\n"
        for x, y, n, k in rows
    )


MIXED = [5, 0, 3, 1, 4, 2]
FILES = {
    "grid": "1.5 20 20\r\n0.04 1200.5 6\r\n",
    "empty columns": ",1.5,,20,20\n,0.04,,1200.5,6\n",
    "wrapped list": "2 3\n1.5 20 20 0.04\n1200.5 6",
    "columns": lines("{k},1,1"),
    "named column": '"kz","Kx (mD)"\n' + lines('"1","{k}"'),
    "semicolons": "1,5;20;20\n0,04;1.200,5;6\n",
    "quoted commas": '"1,5",20,20\n"0,04","1200,5",6\n',
    "thousands": '1.5\n20\n20\n0.04\n"1,200.5"\n6\n',
    "one column with commas": lines("{k}").replace(".", ","),
    "tabs with commas": "ky\tkx\n" + lines("7,5\t{k}").replace(".", ","),
    "spaces with commas": "ky kx\n" + lines("7,5 {k}").replace(".", ","),
    "title, units and footer": "2024 survey, layer 85\n\nx,y,permeability\nm,m,mD\n"
    + lines("{x},{y},{k}", MIXED)
    + "mean,,208\nEnd of 6 rows\n",
    "comment heading": "# x (m) y (m) poro k (mD)\n" + lines("{x} {y} 0.2 {k} # note", MIXED),
    "indices": "i|j|k|value\n" + lines("{i}|{j}|1|{k}", MIXED),
    "pandas": ",zone,K_h\n" + lines("{n},coarse sand,{k}", MIXED),
    "R": '"ky" "kx"\n' + lines('"{m}" 3 {k}'),
    "bare coordinates": lines("{n} {x} {y} {k}"),
    "bare coordinates, mixed": lines("{x} {y} 0 {k}", MIXED),
    "GSLIB": "A field\n3\nEasting\nNorthing\nperm\n" + lines("{x} {y} {k}", MIXED),
    "labelled grid": ",0,1,2\n0,1.5,20,20\n1,0.04,1200.5,6\n",
    "north first": "y/x 5 15 25\n15 0.04 1200.5 6\n5 1.5 20 20\n",
    "deck": "-- 3 by 2\nPORO\n6*0.2 /\nPERMX\n1.5 2*20\n4D-2 1200.5 6/ mD\nPERMY\n6*7 /\n",
    "deck with a box": "PERMX\n1.5 4*20 6 /\nBOX\n1 2 2 2 1 1 /\nPERMX\n.04 1200.5 /\nENDBOX\n",
    "deck with edits": "DIMENS\n3 1 2 /\nRPTGRID\nPERMX /\nEQUALS\n'PERMY' 10 /\n"
    "PERMY 0.75 1 1 1 1 1 1 /\nPERMY 0.02 4* 2 2 /\nPERMY 600.25 2 2 /\n/\nCOPY\nPERMY PERMX /\n/\n"
    "MULTIPLY\nPERMX 2 /\nPERMZ 0.1 /\n/\nADD\nPERMX -14 3 3 2* 2 2 /\n/\n"
    "OPERATE\nPORO 6* ABS X /\n/\nEND\nPERMX\n6*1 /",
}


@pytest.fixture
def read(tmp_path):
    def call(text, shape=(2, 3), encoding="utf-8", **options):
        (path := tmp_path / "k.txt").write_bytes(text.encode(encoding) if encoding else text)
        return catalog.read_permeability(path, shape, **options)

    return call


@pytest.mark.parametrize("kind", FILES)
def test_each_form_gives_the_same_field(kind, read):
    for encoding, end in ("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r"):
        assert (
            read(FILES[kind].replace("\r", "").replace("\n", end), (2, 3), encoding).tolist()
            == FIELD
        )


def test_three_axes(read):
    cells = list(itertools.product(range(4), range(3), range(2)))
    text = "x,y,z,k\n" + "".join(f"{x},{y},{z},{1 + x + 4 * y + 12 * z}\n" for x, y, z in cells)
    assert (read(text, (2, 3, 4)).ravel() == np.arange(1, 25)).all()
    deck = "PERMX\n24*1 /\nEQUALS\nPERMX 5 4 4 2 2 2 2 /\n/"
    assert np.argwhere(read(deck, (2, 3, 4)) == 5).tolist() == [[1, 1, 3]]


def test_a_column_can_be_chosen(read):
    text = "a (mD),b (mD)\n" + lines("7,{k}")
    assert read(text, column="b").tolist() == read(text, column=1).tolist() == FIELD
    assert read(f"PERMX\n6*1 /\nPERMZ\n{LIST} /", column="permz").tolist() == FIELD
    with pytest.warns(fv.Notice, match='"a .mD." was read'):
        read(text)


def test_an_included_file(read, tmp_path):
    (tmp_path / "k.inc").write_text(f"PERMX\n{LIST} /\n")
    with pytest.warns(fv.Notice, match="ACTNUM"):
        assert read("GRID\nINCLUDE\n './k.inc' /\nACTNUM\n0 5*1 /").tolist() == FIELD


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3", "holds 3 numbers"),
        ("1\nn/a\n3\n4\n5\n6", 'entry 2 .* "n/a"'),
        ("1\n2\n3\n4\n5\nnan", 'entry 6 .* "nan"'),
        ("1 2 3\n-4 5 6", 'entry 4 .* "-4"'),
        ("1,5\n" * 6, "decimal commas"),
        ("1\t1,200\t3\n4\t5\t6", "may group thousands"),
        ("1 4\n2 5\n3 6", "transposed"),
        ("1.5 2\n" * 5 + "1.5", "differ in columns"),
        ("x,y,kx\n1,1,7\n2,1,7\n", "2 lines of cells"),
        ("x,y,kx\n" + lines("{y},{x},{k}"), "3 of y and 2 of x"),
        ("x,y,kx\n" + lines("{x},{y},{k}", [0, 1, 2, 3, 4, 4]), "one place twice"),
        ("x,y,log10_k\n" + lines("{x},{y},{k}"), "logarithms"),
        ("PERMX\n4000000000*1.0 /", "holds 4000000000 numbers"),
        ("PORO\n6*1 /\nPERMX\n1 2 3", "truncated"),
        ("PERMY\n6*1 /", "does not set PERMX"),
        ("PERMX\n6*1 /\nMULTIREG\nPERMX 2 1 /\n/", "MULTIREG, which is not applied"),
        ("PERMX\n6*1 /\nEQUALS\nPERMX 2 1 4000000000 /\n/", "axis of 3 cells"),
        ("SPECGRID\n2 3 1 1 F /\nPERMX\n6*1 /", "but the shape"),
        ("INCLUDE\n'k.txt' /", "more than once"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, message, read):
    with pytest.raises(fv.InputError, match=message):
        read(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(fv.InputError, match="No such file"):
        catalog.read_permeability(tmp_path / "none.txt", (2, 2))


@pytest.mark.parametrize("kind", FILES)
def test_a_cut_or_changed_file_gives_a_field_or_an_input_error(kind, read):
    chance = random.Random(kind)
    for _ in range(30):
        data = FILES[kind].encode(chance.choice(["utf-8", "utf-16"]))
        at = chance.randrange(len(data))
        middle = chance.choice([b"", b"4000000000", b"*", b"/", b'"', b",", b"\n"])
        data = data[:at] + chance.choice([b"", middle + data[at + 1 :]])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fv.Notice)
            try:
                assert (read(data, encoding=None) > 0).all()
            except fv.InputError as error:
                assert "k.txt" in str(error)
