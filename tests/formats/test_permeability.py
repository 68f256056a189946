"""Permeability files, as people save them."""

import pytest

import fvfenicsx as fv
from fvfenicsx import catalog

FILES = {
    "deck": b"-- 2 by 2\nPORO\n4*0.2 /\nPERMX\n1.5 2*20\n4e-2 /\nPERMY\n4*7 /\n",
    "grid": b"1.5 20\r\n20 0.04\r\n",
    "columns": b"1.5,1,1\n20,1,1\n20,1,1\n0.04,1,1\n",
    "named column": b'"kz","Kx (mD)"\n"1","1.5"\n"1","20"\n"1","20"\n"1","0.04"\n',
    "semicolons": b"1,5;20\n20;0,04\n",
    "utf-16": "kx\n1.5\n20\n20\n0.04\n".encode("utf-16"),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_form_gives_the_same_field(kind, tmp_path):
    (path := tmp_path / "k.txt").write_bytes(FILES[kind])
    assert catalog.read_permeability(path, (2, 2)).tolist() == [[1.5, 20], [20, 0.04]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("1 2 3", "holds 3 numbers"),
        ("1\nn/a\n3\n4", 'entry 2 .* "n/a"'),
        ("1 2\n-3 4", 'entry 3 .* "-3"'),
        ("1,5\n20\n20\n0,04", "decimal commas"),
        ('1.5\n"3,000.5"\n2\n4', "differ in columns"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, message, tmp_path):
    if text is not None:
        (tmp_path / "k.txt").write_text(text)
    with pytest.raises(fv.InputError, match=message):
        catalog.read_permeability(tmp_path / "k.txt", (2, 2))
