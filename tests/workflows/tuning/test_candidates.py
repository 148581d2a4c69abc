"""The ranking, on made-up figures."""

from types import SimpleNamespace

import numpy as np
import pytest

from voltvar.workflows.tuning.candidates import ranked

NAMES = ("tuned", "common", "default", "none", "current")


def figures(name, risk, cost_kvarh, excess_pu=0.0, **others):
    keys = {"stable": True, "allowed": True, "misses": ["overvoltage"] if excess_pu else []}
    return SimpleNamespace(
        name=name, risk=risk, cost_kvarh=cost_kvarh, excess_pu=excess_pu, **keys | others
    )


def test_the_first_is_never_beaten_on_both_risk_and_cost():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        risks, costs = rng.choice([0, 0.01, 0.04, 0.3, 0.6, 1], 5), rng.choice([0, 1, 2, 50], 5)
        field = [
            figures(name, risk, cost, rng.random() * (risk > 0.05))
            for name, risk, cost in zip(NAMES, risks, costs, strict=True)
        ]
        order = ranked(field, 0.05)
        best = order[0]
        assert sorted(one.name for one in order) == sorted(NAMES)
        assert not ((risks < best.risk) & (costs < best.cost_kvarh)).any()
        if (risks <= 0.05).any():
            assert (best.misses, best.cost_kvarh) == ([], costs[risks <= 0.05].min())
        else:
            assert best.risk == risks.min()


@pytest.mark.parametrize(("in_force", "first"), [("", "default"), ("none", "none")])
def test_a_tie_goes_to_what_is_the_least_work(in_force, first):
    field = [figures(name, 0.0, 1e-9 * place) for place, name in enumerate(NAMES)]
    assert ranked(field, 0.05, in_force)[0].name == first


@pytest.mark.parametrize(("excess_pu", "first"), [(0.5, "tuned"), (0.98, "none")])
def test_at_one_risk_only_a_clearly_smaller_excess_is_worth_paying_for(excess_pu, first):
    field = [figures("tuned", 1.0, 900, excess_pu), figures("none", 1.0, 0, 1.0)]
    assert ranked(field, 0.05)[0].name == first


def test_what_oscillates_or_is_forbidden_is_not_the_least_bad():
    field = [
        figures("default", 0.0, 1, allowed=False),
        figures("current", 0.0, 1, stable=False, misses=["stability"]),
        figures("tuned", 0.2, 9, 0.1),
    ]
    assert [one.name for one in ranked(field, 0.05)] == ["tuned", "current"]
