"""The linear model around an evaluation on the AC model: its instants and its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .blocks import Variables
from .channels import Channels
from .descent import most_critical
from .limits import Limit
from .model import BaseCases, ChannelCoupling, Constraints, LinearModel, Prices, following
from .period import Evaluation, Period
from .sensitivities import Sensitivities

_COST_INSTANTS, _LIMIT_INSTANTS = 400, 120
_FULL_SAMPLE_CHANNELS = 200  # a larger fleet has fewer instants, down to a quarter
_VOLTAGE_CONSTRAINTS, _OTHER_CONSTRAINTS, _CANDIDATES = 500, 40, 50_000
_FAR_PU = 0.06  # no change of settings brings a limit this far away into play


@dataclass(frozen=True)
class _Chosen:
    """Some constraints of one limit."""

    rows: np.ndarray
    instants: np.ndarray
    excess: np.ndarray
    cluster: np.ndarray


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


class Lineariser:
    """Makes linear models of a period. Each topology's sensitivities are taken only once."""

    def __init__(self, period: Period, channels: Channels) -> None:
        self.period, self._channels = period, channels
        self._thinning = float(np.clip(_FULL_SAMPLE_CHANNELS / len(channels.kva), 0.25, 1))
        self.sensitivities: dict[int, Sensitivities] = {}
        self._dominant: dict[str, np.ndarray | None] = {}

    def _state(
        self, result: Evaluation, variables: Variables, instants: np.ndarray
    ) -> list[np.ndarray]:
        """Voltage, available power, kW and kvar. A dead channel has 1 pu and no power."""
        channels = self._channels
        v_pu = channels.mean @ result.sensed_pu[instants].T.astype(float)
        available = self.period.available_kw(result.time_s[instants]).T[channels.der]
        available = np.ascontiguousarray(available * channels.share[:, None] * ~np.isnan(v_pu))
        v_pu = np.nan_to_num(v_pu, nan=1.0)
        return [v_pu, available, *channels.settled_power(variables)(v_pu, available)]

    def take_sensitivities(self, result: Evaluation, variables: Variables) -> None:
        """Linearise each topology where its voltages are nearest to a limit."""
        topology = self.period.topology_at(result.time_s)
        stress = np.max([found.worst_by_instant for found in result.outcomes[:2]], axis=0)
        for number in set(topology.tolist()):
            own = np.flatnonzero(topology == number)
            instant = own[[stress[own].argmax()]]
            _, _, p_kw, q_kvar = self._state(result, variables, instant)
            at = result.time_s[instant[0]], p_kw[:, 0], q_kvar[:, 0]
            self.sensitivities[number] = Sensitivities(self.period, number, self._channels, at)

    def _choose(self, quantity: str, excess: np.ndarray, instant: np.ndarray) -> _Chosen:
        near = np.flatnonzero(excess > -_FAR_PU)
        if len(near) > _CANDIDATES:
            near = near[np.argpartition(excess.flat[near], -_CANDIDATES)[-_CANDIDATES:]]
        rows = near % excess.shape[1]
        cluster = self.cluster(quantity, rows)
        count = _OTHER_CONSTRAINTS if self._dominant[quantity] is None else _VOLTAGE_CONSTRAINTS
        best = most_critical(excess.flat[near], cluster, count)
        instants = instant.flat[near[best]]
        # Each further instant is a further column to settle, so the less critical are left out.
        firsts = np.sort(np.unique(instants, return_index=True)[1])
        kept = np.isin(instants, instants[firsts[: round(_LIMIT_INSTANTS * self._thinning)]])
        best = best[kept]
        return _Chosen(rows[best], instants[kept], excess.flat[near[best]], cluster[best])

    def around(
        self,
        result: Evaluation,
        variables: Variables,
        prices: Prices,
        excesses: Sequence[np.ndarray],
    ) -> LinearModel:
        """The model around what `variables` did. `excesses` has an array for each limit."""
        cost = result.reactive_kvar + prices.curtailment * result.curtailed_kw
        chosen = [
            self._choose(found.limit.quantity, excess, found.aimed_instant)
            for found, excess in zip(result.outcomes, excesses, strict=True)
        ]
        sample, stands_for = cost_sample(
            cost, ~result.unsolved, round(_COST_INSTANTS * self._thinning)
        )
        instants = np.unique(np.concatenate([sample, *(part.instants for part in chosen)]))
        hours = np.zeros(len(instants))
        hours[np.searchsorted(instants, sample)] = stands_for * result.step_h
        base = self.base_cases(result, variables, instants, hours, losses=prices.losses > 0)
        columns = [np.searchsorted(instants, part.instants) for part in chosen]
        slopes = []
        for found, part, own in zip(result.outcomes, chosen, columns, strict=True):
            both = np.zeros((2, len(own), len(base.v_pu)))
            for column in np.unique(own).tolist():
                here, time_s = own == column, result.time_s[instants[column]]
                both[:, here] = self.slopes(found.limit, part.rows[here], base, column, time_s)
            slopes.append(both)
        to_q, to_p = np.concatenate(slopes, axis=1).transpose(0, 2, 1)
        # An upper limit and a trip threshold at one place are relieved by the same settings.
        cluster = [
            4 * part.cluster
            + {"loading": 2, "unbalance": 3}.get(found.limit.quantity, found.limit.sign > 0)
            for found, part in zip(result.outcomes, chosen, strict=True)
        ]
        excess = np.concatenate([part.excess for part in chosen]).astype(float)
        constraints = Constraints(
            np.concatenate(columns), excess, to_q, to_p, np.concatenate(cluster)
        )
        return LinearModel(
            variables, self._channels, self.couplings(base), base, constraints, prices
        )

    def base_cases(
        self,
        result: Evaluation,
        variables: Variables,
        instants: np.ndarray,
        hours: np.ndarray,
        losses: bool,
        follows: np.ndarray | None = None,
    ) -> BaseCases:
        """Some instants of a result, in which only the channels that `follows` marks had a law."""
        time_s = result.time_s[instants]
        topology = self.period.topology_at(time_s)
        v_pu, available_kw, p_kw, q_kvar = self._state(result, variables, instants)
        if follows is not None:
            follows = np.tile(follows[:, None], len(instants))
        p_kw, q_kvar = following((p_kw, q_kvar), available_kw, follows)
        loss_slope = None
        if losses:
            loss_slope = np.zeros((2 * len(v_pu), len(instants)))
            for column in np.flatnonzero(hours).tolist():
                at = time_s[column], p_kw[:, column], q_kvar[:, column]
                loss_slope[:, column] = self.sensitivities[topology[column]].loss_slope(*at)
        return BaseCases(
            topology=topology,
            hours=hours,
            v_pu=v_pu,
            available_kw=available_kw,
            p_kw=p_kw,
            q_kvar=q_kvar,
            loss_slope=loss_slope,
            follows=follows,
        )

    def slopes(
        self, limit: Limit, rows: np.ndarray, base: BaseCases, column: int, time_s: float
    ) -> np.ndarray:
        """Some places' excess per kvar and then per kW of each channel, in one base case."""
        source, at = self.sensitivities[base.topology[column]], (base.p_kw, base.q_kvar)
        both = source.slopes(limit.quantity, rows, time_s, *(power[:, column] for power in at))
        return np.array(both, float) * limit.sign * limit.weight

    def couplings(self, base: BaseCases) -> dict[int, ChannelCoupling]:
        losses = base.loss_slope is not None
        return {n: self.sensitivities[n].coupling(losses) for n in set(base.topology.tolist())}

    def cluster(self, quantity: str, rows: np.ndarray) -> np.ndarray:
        """For some places, a number that those share which the same settings would relieve."""
        if quantity not in self._dominant:
            first = next(iter(self.sensitivities.values()))
            self._dominant[quantity] = first.dominant_channel(quantity)
        return rows if (dominant := self._dominant[quantity]) is None else dominant[rows]
