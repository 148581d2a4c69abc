"""Where and when the best settings miss a limit, and why."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...control.config import InverterConfig
from ...control.fleet import Fleet
from ...optimizer.fixed.channels import Channels
from .limits import Outcome
from .survey import Period, PeriodSurvey
from .tuner import Tuner

_MOST_ROWS = 100  # of each limit
_CURES = {
    "overvoltage": "lower the source voltage or a tap, or reinforce the feeder",
    "undervoltage": "raise the source voltage or a tap, or reinforce the feeder",
    "trip": "change a tap, or choose the grid code's protection with protection.preset",
    "loading": "reinforce it, or raise tune.max_loading",
    "unbalance": "move load or PV between phases, or raise tune.max_unbalance",
}


class _Diagnosis:
    """Sets an excess beside what the vars that are still unused could do about it."""

    def __init__(
        self,
        period: Period,
        tuner: Tuner,
        configs: Sequence[InverterConfig],
        ours: np.ndarray,
        survey: PeriodSurvey,
        max_q_share: float,
    ) -> None:
        self._period, self._tuner, self._survey = period, tuner, survey
        self._fleet, self._channels = Fleet(configs), Channels(configs, np.where(ours, 0, -1))
        der, share = self._channels.der, self._channels.share
        self._ours, self._max_q_share = ours[der], max_q_share
        self._capable = np.array([config.limits()[1:] for config in configs])[der].T * share

    def cause(self, found: Outcome, cell: int, row: int) -> str:
        limit, channels, survey = found.limit, self._channels, self._survey
        assert survey.sensed_pu is not None
        instant, excess = found.instant[cell, row], found.excess[cell, row]
        at = survey.time_s[[instant]]
        v_pu = np.nan_to_num(survey.sensed_pu[instant], nan=1.0)
        powers = self._fleet.settled(v_pu, self._period.available_kw(at)[0])
        p_kw, q_kvar = ((channels.mean > 0) @ power for power in powers)
        source = self._tuner.anchoring.sensitivities[self._period.topology_at(at)[0]]
        to_q = source.slopes(limit.reads, np.array([row]), at[0], p_kw, q_kvar)[0][0]
        to_q = to_q * limit.sign * limit.weight * self._ours
        # A three-phase DER has to give equal phases, which its channel already allows for.
        capable = np.where(to_q > 0, -self._capable[1], self._capable[0])
        allowed = np.sign(capable) * np.minimum(np.abs(capable), self._max_q_share * channels.kva)
        within_code, within_rating = (float(to_q @ (q_kvar - most)) for most in (allowed, capable))
        if within_code >= excess:
            return (
                "Vars could mend it, but no legal curves were found that ask for them without "
                "breaking another limit, as each DER acts only on the voltage that it senses."
            )
        if within_rating >= excess:
            return (
                f"It needs more vars than the {self._max_q_share:.0%} of their rating that the "
                "DERs may be asked for, by tune.max_q_share."
            )
        return f"All the vars that the DERs can give would not mend it: {_CURES[limit.kind]}."


def failure_rows(
    period: Period,
    tuner: Tuner,
    configs: Sequence[InverterConfig],
    ours: np.ndarray,
    survey: PeriodSurvey,
    max_q_share: float,
) -> Iterator[dict[str, Any]]:
    """The rows of failures.csv: each limit's worst place in each hour and month that fails."""
    diagnosis = _Diagnosis(period, tuner, configs, ours, survey, max_q_share)
    if (unsolved := np.flatnonzero(survey.unsolved)).size:
        yield {
            "limit": "convergence",
            "time_s": survey.time_s[unsolved[0]],
            "share": len(unsolved) / len(survey.time_s),
            "cause": f"{len(unsolved):,} instant(s) have no power flow or no equilibrium. Check "
            "the profiles' units and the DER sizes.",
        }
    for found in sorted(survey.outcomes, key=lambda found: -found.worst):
        worst = found.excess.max(1, initial=-np.inf)
        for cell in np.argsort(-worst)[: min(np.count_nonzero(worst > 0), _MOST_ROWS)].tolist():
            row = int(found.excess[cell].argmax())
            month, hour = divmod(int(found.cells[cell]), 24)
            yield {
                "limit": found.limit.kind,
                "element": found.limit.names[row],
                "month": month + 1,
                "hour": hour,
                "time_s": survey.time_s[found.instant[cell, row]],
                "value": round(found.value(found.excess[cell, row], row), 6),
                "allowed": float(found.limit.bound[row]),
                "share": found.outside[cell, row] / found.instants_in_cell[cell],
                "cause": diagnosis.cause(found, cell, row),
            }
    shares, caps = survey.curtailed_share(pooled=False), tuner.goal.max_curtailment
    over = np.flatnonzero(shares > caps + 1e-9)
    for der in over[np.argsort(-shares[over])][:_MOST_ROWS].tolist():
        yield {
            "limit": "curtailment",
            "element": configs[der].name,
            "value": float(shares[der]),
            "allowed": float(caps[der]),
            "cause": "The other limits need this curtailment. Raise tune.max_curtailment, or give "
            "the DER a larger inverter.",
        }
