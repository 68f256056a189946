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
    assert len(example.splitlines()) < 20
    assert "read_mesh" not in example


def test_every_link_leads_somewhere():
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            slugs = [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-").lower() for heading in headings
            ]
            assert not anchor or anchor in slugs, (page.name, path, anchor)
