"""A period from several starts of its regulators, as nobody knows where in its band each begins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...control import InverterConfig
from ..fixed.limits import Outcome
from ..fixed.period import Evaluation, Period

_AWAY_STEPS = 4  # from the model's taps: outside a usual band, which each then enters at its edge


def from_any_start(
    period: Period, configs: Sequence[InverterConfig], own: Evaluation
) -> Evaluation:
    """`own`, with each hour and place as bad as it is if the taps begin lower, or begin higher.

    A regulator stays where it is while it is in its band, so a start can last for a day or two.
    """
    flow, found = period.topologies[0].settler.flow, own
    away = _AWAY_STEPS * np.array([name.startswith("transformer.") for name in flow.moving], int)
    limits = [outcome.limit for outcome in own.outcomes]
    for start in (flow.positions() - away, flow.positions() + away) if away.any() else ():
        other = period.evaluate(configs, limits, own.time_s, start=start)
        found = replace(found, outcomes=list(map(_worse, found.outcomes, other.outcomes)))
    return found


def _worse(one: Outcome, other: Outcome) -> Outcome:
    return replace(
        one,
        excess=np.maximum(one.excess, other.excess),
        outside=np.maximum(one.outside, other.outside),
        worst_by_instant=np.maximum(one.worst_by_instant, other.worst_by_instant),
    )
