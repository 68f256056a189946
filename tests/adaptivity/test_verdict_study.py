"""The seeded study of `converged`: no wrong verdict, and few runs without one."""

import pytest

from studies.verdicts import PLAN, run, run_model


def test_the_study_has_200_problems():
    assert sum(len(goals) * count for goals, count in PLAN.values()) >= 200


@pytest.mark.parametrize(("name", "goal"), [("leaky", "mean"), ("heat", "outflow")])
def test_a_sample(name, goal):
    for seed in 0, 3, 4:
        outcome = run(name, goal, seed)
        assert outcome.converged and not outcome.wrong, outcome


@pytest.mark.long
@pytest.mark.parametrize("name", PLAN)
def test_converged_means_right(name):
    outcomes = run_model(name)
    assert not [outcome for outcome in outcomes if outcome.wrong]
    assert sum(outcome.converged for outcome in outcomes) >= 0.95 * len(outcomes), outcomes
