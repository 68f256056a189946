"""A program that was written against a release keeps working."""

import functools
import inspect

import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import ROOT

pytestmark = pytest.mark.serial
CALLS = [
    line for line in (ROOT / "tests/released_api.txt").read_text().splitlines() if line[0] != "#"
]


def released_signature(arguments):
    names = {}
    exec(f"def call({arguments}: pass", names)
    return list(inspect.signature(names["call"]).parameters.values())


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.partition("(")[0])
def test_a_released_call_keeps_its_name_arguments_and_defaults(call):
    name, _, arguments = call.partition("(")
    package, *path = name.split(".")
    package = {"fv": fv, "catalog": catalog}[package]
    assert path[0] in package.__all__
    thing = functools.reduce(getattr, path, package)
    if not arguments:
        return
    now = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    before = released_signature(arguments)
    for position, old in enumerate(before):
        (new,) = [p for p in now if p.name == old.name]
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD)
        elif old.kind is old.VAR_KEYWORD:
            assert new.kind is old.kind
        else:
            assert new.kind is old.kind and now.index(new) == position
        if old.default is not old.empty:
            assert (
                new.default is not new.empty if old.default is ... else new.default == old.default
            )
    added = [p for p in now if p.name not in {old.name for old in before}]
    assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in added)


def test_results_keep_their_released_attributes():
    case = catalog.unit_load("square", 2)
    goal = fv.Goal(lambda u, domain: u * domain.dx())
    result = fv.adapt(case.problem, tol=1, progress=False)
    for thing, names in [
        (case, "problem exact error"),
        (case.problem, "domain full_cells"),
        (case.problem.domain, "mesh cell_tags facet_tags names"),
        (result, "solution estimate converged reason history levels"),
        (result.history[0], "dofs estimate lower guaranteed tolerance seconds phases"),
        (result.solution, "problem scheme u dofs residuals"),
        (result.solution.budget(), "outflows wells source reaction defect"),
        (result.estimate, "total lower guaranteed reason indicators parts"),
        (result.estimate, "value correction interval local_parts"),
        (fv.monotonicity(case.problem), "violations worst reason"),
        (fv.nonconformity(result.solution, goal), "split indicators bounds"),
        (fv.ConvergenceError(""), "residuals result"),
    ]:
        assert set(names.split()) <= set(dir(thing))
    assert issubclass(fv.InputError, ValueError) and issubclass(fv.ConvergenceError, RuntimeError)
    assert issubclass(fv.Notice, UserWarning)
