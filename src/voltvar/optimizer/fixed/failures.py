"""Where and when the best settings miss a limit, and why."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...control import InverterConfig
from ...control.fleet import Fleet
from .limits import Outcome
from .linearisation import Lineariser
from .period import Evaluation
from .rows import FailureRow
from .tuner import Tuner

_MOST_ROWS = 100  # of each limit
_CURES = {
    "overvoltage": "lower the source voltage or a tap, or reinforce the feeder",
    "undervoltage": "raise the source voltage or a tap, or reinforce the feeder",
    "trip": "change a tap, or choose the grid code's protection with protection.preset",
    "loading": "reinforce it, or raise tune.max_loading",
    "unbalance": "move load or PV between phases, or raise tune.max_unbalance",
}


def failure_rows(
    tuner: Tuner, lineariser: Lineariser, result: Evaluation, configs: Sequence[InverterConfig]
) -> Iterator[FailureRow]:
    """Each limit's worst place in each hour and month that fails.

    `result` is what the DERs of `configs` did on the feeder of `lineariser`.
    """
    period, channels, fleet = lineariser.period, tuner.channels, Fleet(configs)
    max_q_share = period.scenario.tune.max_q_share
    inject, absorb = np.array([c.limits()[1:] for c in configs])[channels.der].T * channels.share

    def cause(found: Outcome, cell: int, row: int) -> str:
        """Sets an excess beside what the vars that are still unused could do about it."""
        limit, instant, excess = found.limit, found.instant[cell, row], found.excess[cell, row]
        at, v_pu = result.time_s[[instant]], np.nan_to_num(result.sensed_pu[instant], nan=1.0)
        powers = fleet.settled(v_pu, period.available_kw(at)[0])
        p_kw, q_kvar = ((channels.mean > 0) @ power for power in powers)
        source = lineariser.sensitivities[period.topology_at(at)[0]]
        to_q = source.slopes(limit.quantity, np.array([row]), at[0], p_kw, q_kvar)[0][0]
        to_q = to_q * limit.sign * limit.weight * tuner.tunable[channels.der]
        # A three-phase DER has to give equal phases, which its channel already allows for.
        capable = np.where(to_q > 0, -absorb, inject)
        allowed = np.sign(capable) * np.minimum(np.abs(capable), max_q_share * channels.kva)
        within_code, within_rating = (float(to_q @ (q_kvar - most)) for most in (allowed, capable))
        if within_code >= excess:
            return (
                "Vars could mend it, but no legal curves were found that ask for them without "
                "breaking another limit, as each DER acts only on the voltage that it senses."
            )
        if within_rating >= excess:
            return (
                f"It needs more vars than the {max_q_share:.0%} of their rating that the "
                "DERs may be asked for, by tune.max_q_share."
            )
        return f"All the vars that the DERs can give would not mend it: {_CURES[limit.kind]}."

    if (unsolved := np.flatnonzero(result.unsolved)).size:
        yield FailureRow(
            limit="convergence",
            time_s=result.time_s[unsolved[0]],
            share=len(unsolved) / len(result.time_s),
            cause=f"{len(unsolved):,} instant(s) have no power flow or no equilibrium. Check "
            "the profiles' units and the DER sizes.",
        )
    for found in sorted(result.outcomes, key=lambda found: -found.worst):
        worst = found.excess.max(1, initial=-np.inf)
        for cell in np.argsort(-worst)[: min(np.count_nonzero(worst > 0), _MOST_ROWS)].tolist():
            row = int(found.excess[cell].argmax())
            yield FailureRow(
                **vars(found.violation(cell, row)),
                time_s=result.time_s[found.instant[cell, row]],
                value=round(float(found.limit.value(found.excess[cell, row], row)), 6),
                allowed=found.limit.bound[row],
                share=found.outside[cell, row] / found.instants_in_cell[cell],
                cause=cause(found, cell, row),
            )
    if tuner.goal.operations and tuner.goal.operations.over_cap(result):
        keys, count = period.scenario.tune, int(result.tap_operations.sum())
        cure = "" if keys.regulators else ", or set tune.regulators = true"
        yield FailureRow(
            limit="tap_operations",
            value=count,
            allowed=keys.max_tap_operations,
            cause=f"The regulators make {count:,} tap operations, and no settings were found that "
            f"hold the limits within the cap. Raise tune.max_tap_operations{cure}.",
        )
    shares, caps = result.curtailed_share(pooled=False), tuner.goal.max_curtailment
    over = np.flatnonzero(shares > caps + 1e-9)
    for der in over[np.argsort(-shares[over])][:_MOST_ROWS].tolist():
        yield FailureRow(
            limit="curtailment",
            element=configs[der].name,
            value=shares[der],
            allowed=caps[der],
            cause="The other limits need this curtailment. Raise tune.max_curtailment, or give "
            "the DER a larger inverter.",
        )
