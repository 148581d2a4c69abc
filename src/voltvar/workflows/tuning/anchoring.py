"""From a survey to the linear model around it: which instants and constraints it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...optimizer.fixed.channels import Channels, Response
from ...optimizer.fixed.descent import most_pressing
from ...optimizer.fixed.model import Anchor, ChannelCoupling, Constraints
from .sensitivities import Sensitivities
from .survey import Period, PeriodSurvey

_COST_INSTANTS, _LIMIT_INSTANTS = 400, 120
_FULL_SAMPLE_CHANNELS = 200  # a larger fleet has fewer instants, down to a quarter
_VOLTAGE_CONSTRAINTS, _OTHER_CONSTRAINTS, _CANDIDATES = 500, 40, 50_000
_OUT_OF_REACH_PU = 0.06  # no change of settings brings a limit this far away into play


@dataclass(frozen=True)
class _Chosen:
    """Some constraints of one limit."""

    rows: np.ndarray
    instants: np.ndarray
    excess: np.ndarray
    kin: np.ndarray


def cost_sample(cost: np.ndarray, usable: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Instants that stand for all, and how many each stands for. Costly ones are taken more often.

    They are evenly spaced in the order of their cost, which leaves less to chance than a draw.
    """
    order = np.flatnonzero(usable)[np.argsort(cost[usable], kind="stable")]
    if len(order) <= count:
        return order, np.ones(len(order))
    root = np.sqrt(cost[order])
    share = root + 0.25 * root.mean() + 1e-9
    share *= count / share.sum()
    picks = np.searchsorted(np.cumsum(share), np.arange(count) + 0.5)
    picks, repeats = np.unique(picks, return_counts=True)
    return order[picks], repeats / share[picks]


class Anchoring:
    """Keeps each topology's sensitivities, which are taken when it is first met."""

    def __init__(self, period: Period, channels: Channels, losses: bool) -> None:
        self._period, self._channels, self._losses = period, channels, losses
        self._thinning = float(np.clip(_FULL_SAMPLE_CHANNELS / len(channels.kva), 0.25, 1))
        self.sensitivities: dict[int, Sensitivities] = {}

    def _state(
        self, survey: PeriodSurvey, response: Response, instants: np.ndarray
    ) -> list[np.ndarray]:
        """Voltage, available power, kW and kvar. A dead channel has 1 pu and no power."""
        assert survey.sensed_pu is not None
        channels = self._channels
        v_pu = channels.mean @ survey.sensed_pu[instants].T.astype(float)
        available = self._period.available_kw(survey.time_s[instants]).T[channels.der]
        available = np.ascontiguousarray(available * channels.share[:, None] * ~np.isnan(v_pu))
        v_pu = np.nan_to_num(v_pu, nan=1.0)
        return [v_pu, available, *response(v_pu, available)]

    def meet(self, survey: PeriodSurvey, response: Response) -> None:
        """Linearise each new topology where its voltages are nearest to a limit."""
        topology = self._period.topology_at(survey.time_s)
        stress = np.max([found.worst_by_instant for found in survey.outcomes[:2]], axis=0)
        for number in set(topology.tolist()) - set(self.sensitivities):
            own = np.flatnonzero(topology == number)
            instant = own[[stress[own].argmax()]]
            _, _, p_kw, q_kvar = self._state(survey, response, instant)
            self.sensitivities[number] = Sensitivities(
                self._period,
                number,
                self._channels,
                survey.time_s[instant[0]],
                p_kw[:, 0],
                q_kvar[:, 0],
            )

    def _choose(self, reads: str, excess: np.ndarray, instant: np.ndarray) -> _Chosen:
        near = np.flatnonzero(excess > -_OUT_OF_REACH_PU)
        if len(near) > _CANDIDATES:
            near = near[np.argpartition(excess.flat[near], -_CANDIDATES)[-_CANDIDATES:]]
        rows = near % excess.shape[1]
        kin = next(iter(self.sensitivities.values())).kin(reads)
        count = _OTHER_CONSTRAINTS if kin is None else _VOLTAGE_CONSTRAINTS
        kin = rows if kin is None else kin[rows]
        best = most_pressing(excess.flat[near], kin, count)
        instants = instant.flat[near[best]]
        # Each further instant is a further column to settle, so the less pressing are left out.
        firsts = np.sort(np.unique(instants, return_index=True)[1])[
            : round(_LIMIT_INSTANTS * self._thinning)
        ]
        kept = np.isin(instants, instants[firsts])
        best = best[kept]
        return _Chosen(rows[best], instants[kept], excess.flat[near[best]], kin[best])

    def around(
        self,
        survey: PeriodSurvey,
        response: Response,
        cost: np.ndarray,
        excesses: Sequence[np.ndarray],
    ) -> tuple[dict[int, ChannelCoupling], Anchor, Constraints]:
        """The model's parts. `cost` has an entry per instant, and `excesses` an array per limit."""
        chosen = [
            self._choose(found.limit.reads, excess, found.aimed_instant)
            for found, excess in zip(survey.outcomes, excesses, strict=True)
        ]
        sample, stands_for = cost_sample(
            cost, ~survey.unsolved, round(_COST_INSTANTS * self._thinning)
        )
        instants = np.unique(np.concatenate([sample, *(part.instants for part in chosen)]))
        hours = np.zeros(len(instants))
        hours[np.searchsorted(instants, sample)] = stands_for * survey.step_h
        time_s = survey.time_s[instants]
        topology = self._period.topology_at(time_s)
        v_pu, available_kw, p_kw, q_kvar = self._state(survey, response, instants)

        def at(column: int) -> tuple[float, np.ndarray, np.ndarray]:
            return time_s[column], p_kw[:, column], q_kvar[:, column]

        columns = [np.searchsorted(instants, part.instants) for part in chosen]
        slopes = []
        for found, part, own in zip(survey.outcomes, chosen, columns, strict=True):
            limit, both = found.limit, np.zeros((2, len(own), len(v_pu)))
            for column in np.unique(own).tolist():
                here, source = own == column, self.sensitivities[topology[column]]
                both[:, here] = source.slopes(limit.reads, part.rows[here], *at(column))
            slopes.append(both * limit.sign * limit.weight)
        to_q, to_p = np.concatenate(slopes, axis=1).transpose(0, 2, 1)
        # An upper limit and a trip threshold at one place are mended in the same way.
        kin = [
            4 * part.kin
            + {"loading": 2, "unbalance": 3}.get(found.limit.reads, found.limit.sign > 0)
            for found, part in zip(survey.outcomes, chosen, strict=True)
        ]
        excess = np.concatenate([part.excess for part in chosen]).astype(float)
        constraints = Constraints(np.concatenate(columns), excess, to_q, to_p, np.concatenate(kin))

        loss_slope = None
        if self._losses:
            loss_slope = np.zeros((2 * len(v_pu), len(instants)))
            for column in np.flatnonzero(hours).tolist():
                loss_slope[:, column] = self.sensitivities[topology[column]].loss_slope(*at(column))
        couplings = {
            n: self.sensitivities[n].coupling(self._losses) for n in set(topology.tolist())
        }
        anchor = Anchor(topology, hours, v_pu, available_kw, p_kw, q_kvar, loss_slope)
        return couplings, anchor, constraints
