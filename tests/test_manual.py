"""The Python examples of the README and the manual run as they stand."""

import re

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page, tmp_path, monkeypatch):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), names)
    assert "result" not in names or names["result"].converged


def test_the_first_example_is_short_and_needs_no_file():
    example = EXAMPLES["README.md"][0]
    assert len(example.splitlines()) <= 15
    assert "read_mesh" not in example
