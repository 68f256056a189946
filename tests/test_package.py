"""The package as a whole."""

import ast
import os
import re

import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import ROOT, run_python

pytestmark = pytest.mark.serial


def test_importing_without_dolfinx_says_how_to_get_it():
    script = """if True:
        import sys
        sys.modules["dolfinx"] = None
        try:
            import fvfenicsx
        except ImportError as error:
            print(error)
    """
    assert "[binary]" in run_python(["-c", script])


def test_a_mesh_may_be_freed_while_an_exception_is_raised():
    script = """if True:
        import fvfenicsx as fv
        from fvfenicsx import catalog
        for _ in range(3):
            try:
                fv.estimate(fv.solve(catalog.unit_load("square").problem), 1 / 0)
            except ZeroDivisionError:
                print("caught")
    """
    assert run_python(["-c", script], seconds=200).count("caught") == 3


@pytest.mark.long
def test_a_run_that_was_killed_while_compiling_does_not_block_the_next(tmp_path):
    script = """if True:
        import fvfenicsx as fv
        from fvfenicsx import catalog
        print(fv.solve(catalog.unit_load("square", 2).problem).outflow())
    """
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    run_python(["-c", script], env=env)
    finished = list(tmp_path.rglob("*.c.cached"))
    assert finished
    for path in finished:
        path.unlink()
    assert float(run_python(["-c", script], env=env)) == pytest.approx(1)


def imported(path):
    """The names under `fvfenicsx` that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("fvfenicsx."))


def test_imports_run_down_the_list_in_the_manual():
    rows = re.findall(
        r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text().split("## ")[0], re.M
    )
    layers = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    package = ROOT / "fvfenicsx"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = layers[path.relative_to(package).parts[0].removesuffix(".py")]
        for name, *_ in imported(path):
            assert layers[name] >= own, f"{path} imports {name}"


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {path.parent.relative_to(root) for path in root.rglob(pattern)}

    assert folders(ROOT / "tests", "test_*.py") == folders(ROOT / "fvfenicsx", "*.py")


def test_private_names_of_the_stack_stay_in_one_module():
    users = {
        p.name
        for p in (ROOT / "fvfenicsx").rglob("*.py")
        if re.search(r"(?<!self)\._(cpp|ufl|Basix|repr)|dolfinx\.cpp", p.read_text())
    }
    assert users == {"_compat.py"}


def test_demos_use_public_names_alone():
    for path in (ROOT / "demos").glob("*.py"):
        text = path.read_text()
        assert all(name == ["catalog"] for name in imported(path))
        assert set(re.findall(r"\bfv\.(\w+)", text)) <= set(fv.__all__)
        assert set(re.findall(r"\bcatalog\.(\w+)", text)) <= set(catalog.__all__)


def test_the_manual_lists_every_public_name_and_no_dead_link():
    listed = set(re.findall(r"`(?:catalog\.)?(\w+)", (ROOT / "docs/api.md").read_text()))
    assert {*fv.__all__, *catalog.__all__} <= listed
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\(([\w/.-]+)[#)]", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
