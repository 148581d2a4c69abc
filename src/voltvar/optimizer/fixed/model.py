"""Where a fleet settles on a linear model, and how cost and limits change with its settings.

The model predicts only changes from base cases, which are equilibria of the AC power flow:
v = v0 + X (q - q0) + R (p - p0). Arrays have a row per channel and a column per instant.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...closed_loop.nesterov import accelerate
from .blocks import ContinuousBlock, Variables
from .channels import Channels, SettledPower
from .space import V3

_TOLERANCE_PU, _ADJOINT_TOLERANCE = 2e-6, 2e-3
CURTAILMENT_PU = 0.05  # the voltage excess that weighs as much as all of a DER's energy


def following(
    powers: tuple[np.ndarray, np.ndarray], available_kw: np.ndarray, follows: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The laws' kW and kvar where a channel `follows` them, and else its power with no vars."""
    if follows is None:
        return powers
    return np.where(follows, powers[0], available_kw), powers[1] * follows


@dataclass(frozen=True)
class ChannelCoupling:
    """One topology: the channels' voltages in pu per kvar and per kW of each channel."""

    x: np.ndarray
    r: np.ndarray
    loss_curvature: np.ndarray | None = None  # kW of losses, as a quadratic form in (q, p)


@dataclass(frozen=True)
class BaseCases:
    """Instants at which the AC equilibrium is known."""

    topology: np.ndarray
    hours: np.ndarray  # how much of the period each stands for
    v_pu: np.ndarray
    available_kw: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    loss_slope: np.ndarray | None = None  # kW of losses per kvar, and below that per kW
    follows: np.ndarray | None = None  # False where a channel stays at unity power factor

    @classmethod
    def joined(cls, parts: Sequence["BaseCases"]) -> "BaseCases":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if x[0] is None else np.concatenate(x, axis=-1) for x in fields))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Constraints:
    """Limits, each at the instant that decides it. An excess is in pu, and must not be positive."""

    instant: np.ndarray
    excess: np.ndarray
    to_q: np.ndarray  # a column per constraint
    to_p: np.ndarray
    cluster: np.ndarray  # the same number for constraints that the same settings would relieve

    @classmethod
    def of_columns(
        cls, parts: Sequence["Constraints"], channels: int, more_pu: float
    ) -> "Constraints":
        """Those of one instant after another, as one, with their limits `more_pu` further in."""
        instant = np.repeat(np.arange(len(parts)), [len(part.excess) for part in parts])
        none = np.zeros((channels, 0), np.float32)
        return cls(
            instant,
            np.concatenate([[], *(part.excess for part in parts)]) + more_pu,
            np.hstack([none, *(part.to_q for part in parts)]),
            np.hstack([none, *(part.to_p for part in parts)]),
            cluster=instant,
        )


@dataclass(frozen=True)
class Prices:
    """The cost of 1 kWh in kvarh, and the cap on each DER's curtailment."""

    curtailment: float
    losses: float
    spare_share: np.ndarray  # what each DER may still lose, in the base cases
    available_kwh: np.ndarray
    pooled: bool = False  # the cap is on the fleet as a whole


@dataclass(frozen=True)
class State:
    """The equilibrium of some settings. `gain` is the loop's largest, and excesses are in pu."""

    variables: Variables
    power: SettledPower
    gain: float
    v_pu: np.ndarray
    p_kw: np.ndarray
    q_kvar: np.ndarray
    cost_kvarh: float
    excess: np.ndarray
    curtailment_excess: np.ndarray

    @property
    def failure_pu(self) -> float:
        return float(np.maximum(self.excess, 0).sum() + max(self.curtailment_excess.max(), 0))


@dataclass(frozen=True)
class LinearModel:
    """The model around the equilibria of `variables`, with a coupling for each topology."""

    variables: Variables
    channels: Channels
    couplings: dict[int, ChannelCoupling]
    base: BaseCases
    constraints: Constraints
    prices: Prices
    cost_share: float = 1.0  # 0 for a model whose cost steers nothing

    def _answer(
        self, power: SettledPower, v_pu: np.ndarray, instants: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kW and kvar of every channel, at some instants or at all."""
        available_kw, follows = self.base.available_kw, self.base.follows
        if instants is not None:
            available_kw = available_kw.take(instants, 1)
            follows = None if follows is None else follows.take(instants, 1)
        return following(power(v_pu, available_kw), available_kw, follows)

    def _apply(
        self,
        part: Callable[[ChannelCoupling], np.ndarray],
        values: np.ndarray,
        instants: np.ndarray,
    ) -> np.ndarray:
        """Multiply each column by a matrix of its instant's topology."""
        values = values.astype(np.float32)  # twice as fast, and ample for changes
        if len(self.couplings) == 1:
            return part(next(iter(self.couplings.values()))) @ values
        for topology, coupling in self.couplings.items():
            own = self.base.topology[instants] == topology
            values[:, own] = part(coupling) @ values[:, own]
        return values

    def _largest_gain(self, power: SettledPower) -> float:
        """The spectral radius of the loop, with each law at its steepest."""
        kva = self.channels.kva[:, None]
        sweep = np.tile(np.arange(0.88, 1.15, 0.004), (len(kva), 1))
        # Vars cost power at full output, and may have no room there if watts come first.
        powers = [power(sweep, np.tile(share * kva, sweep.shape[1])) for share in (0.5, 1)]
        p_slope, q_slope = np.abs(np.diff(powers)).max((0, 3)) / 0.004
        gain = 0.0
        for coupling in self.couplings.values():
            x, r, mode = np.abs(coupling.x), np.abs(coupling.r), np.ones(len(kva))
            for _ in range(4):
                mode = x @ (q_slope * mode) + r @ (p_slope * mode)
                mode /= (largest := float(mode.max())) or 1.0
            gain = max(gain, largest)
        return gain

    def settle(
        self, variables: Variables, near: State | None = None, slack_pu: float = 0.0
    ) -> State:
        """The equilibrium of some settings at every instant, with its cost and excesses.

        It is found to `slack_pu`, if that is looser than usual.
        """
        base, limits, prices = self.base, self.constraints, self.prices
        power = self.channels.settled_power(variables)
        gain, every = self._largest_gain(power), np.arange(len(base.hours))

        def residual(v_pu: np.ndarray, instants: np.ndarray) -> np.ndarray:
            p_kw, q_kvar = self._answer(power, v_pu, instants)
            p_kw -= base.p_kw.take(instants, 1)
            left = base.v_pu.take(instants, 1) - v_pu
            left += self._apply(lambda k: k.x, q_kvar - base.q_kvar.take(instants, 1), instants)
            if p_kw.any():
                left += self._apply(lambda k: k.r, p_kw, instants)
            return left

        start = base.v_pu if near is None else near.v_pu
        v_pu = accelerate(residual, start, gain, np.full(len(every), max(_TOLERANCE_PU, slack_pu)))
        p_kw, q_kvar = self._answer(power, v_pu)
        dp, dq = p_kw - base.p_kw, q_kvar - base.q_kvar
        cost = (np.abs(q_kvar) + prices.curtailment * (base.available_kw - p_kw)).sum(0)
        if base.loss_slope is not None:
            change = np.vstack([dq, dp])
            cost += prices.losses * (
                (base.loss_slope + self._times_loss_curvature(change)) * change
            ).sum(0)
        excess = limits.excess + (
            limits.to_q * dq[:, limits.instant] + limits.to_p * dp[:, limits.instant]
        ).sum(0)
        lost_kwh = np.bincount(self._cap_of_channel, -dp @ base.hours)
        over_cap = lost_kwh / np.maximum(prices.available_kwh, 1e-9) - prices.spare_share
        return State(
            variables=variables,
            power=power,
            gain=gain,
            v_pu=v_pu,
            p_kw=p_kw,
            q_kvar=q_kvar,
            cost_kvarh=float(cost @ base.hours),
            excess=excess,
            curtailment_excess=over_cap * CURTAILMENT_PU,
        )

    @property
    def _cap_of_channel(self) -> np.ndarray:
        """Which cap on curtailment each channel counts against."""
        return self.channels.der * (not self.prices.pooled)

    def _times_loss_curvature(self, change: np.ndarray) -> np.ndarray:
        return self._apply(lambda k: np.asarray(k.loss_curvature), change, np.arange(len(change.T)))

    def gradients(
        self, state: State, chosen: np.ndarray, penalties: np.ndarray, delta_pu: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The objective's gradient, and some constraints' gradients with their excesses.

        Entries are in the order of `Variables.flat`. The constraints are the `chosen`, and the cap
        on curtailment when it is near.

        The objective is the cost, plus each constraint's excess times its entry in `penalties`.
        Slopes are differences over `delta_pu` each way, so that a corner is felt before it is met.
        """
        base, limits, prices = self.base, self.constraints, self.prices
        curves, available = state.variables.curves, base.available_kw
        p_up, q_up = self._answer(state.power, state.v_pu + delta_pu)
        p_down, q_down = self._answer(state.power, state.v_pu - delta_pu)
        p_slope, q_slope = (p_up - p_down) / (2 * delta_pu), (q_up - q_down) / (2 * delta_pu)
        changes = [
            [self._by_column(state, block, column, delta_pu) for column in block.free]
            for block in state.variables.continuous
        ]

        # Where a curve asks for no vars at all, any that it came to ask for would cost.
        asked = q_up + q_down
        edge = np.append(curves.values[:, V3], 1.0)[curves.groups[self.channels.der], None]
        by_q = np.sign(np.where(asked == 0, edge - delta_pu - state.v_pu, asked)) * base.hours
        by_p = np.full(by_q.shape, -prices.curtailment) * base.hours
        if base.loss_slope is not None:
            change = np.vstack([state.q_kvar - base.q_kvar, state.p_kw - base.p_kw])
            by_loss = (
                prices.losses
                * base.hours
                * (base.loss_slope + 2 * self._times_loss_curvature(change))
            )
            by_q, by_p = by_q + by_loss[: len(by_q)], by_p + by_loss[len(by_q) :]
        by_q, by_p = by_q * self.cost_share, by_p * self.cost_share
        failing = np.flatnonzero(penalties)
        np.add.at(by_q.T, limits.instant[failing], (limits.to_q[:, failing] * penalties[failing]).T)
        np.add.at(by_p.T, limits.instant[failing], (limits.to_p[:, failing] * penalties[failing]).T)

        def gradient(
            instants: np.ndarray, by_q: np.ndarray, by_p: np.ndarray, summed: bool
        ) -> np.ndarray:
            """A row for each instant, or one for their sum."""
            by_q, by_p = self._adjoint(
                instants,
                by_q,
                by_p,
                q_slope=q_slope[:, instants],
                p_slope=p_slope[:, instants],
                gain=state.gain,
            )
            found = []
            for groups, own in zip(self._summing, changes, strict=True):
                each = np.stack([by_q * q[:, instants] + by_p * p[:, instants] for p, q in own], -1)
                each = each.sum(1, keepdims=True) if summed else each
                by_group = groups @ each.reshape(len(each), -1)
                found += list(by_group.reshape(len(by_group), *each.shape[1:]))
            return np.hstack(found)

        objective = gradient(np.arange(len(base.hours)), by_q, by_p, summed=True)[0]
        rows = gradient(
            limits.instant[chosen], limits.to_q[:, chosen], limits.to_p[:, chosen], summed=False
        )
        excess = state.excess[chosen]

        over = state.curtailment_excess
        curtailing = np.flatnonzero((p_slope != 0).any(0) | (state.p_kw < available).any(0))
        if over.max() > -0.01 * CURTAILMENT_PU and curtailing.size:
            # One constraint stands for all DERs that are about as far over as the worst.
            weights = np.exp((over - over.max()) / (0.001 * CURTAILMENT_PU))
            weights *= CURTAILMENT_PU / weights.sum() / np.maximum(prices.available_kwh, 1e-9)
            by_p = -weights[self._cap_of_channel, None] * base.hours[curtailing]
            row = gradient(curtailing, np.zeros_like(by_p), by_p, summed=True)
            rows, excess = np.concatenate([rows, row]), np.append(excess, over.max())
        return objective, rows, excess

    @cached_property
    def _summing(self) -> list[sparse.csr_array]:
        return [self.channels.summing(block.groups) for block in self.variables.continuous]

    def _by_column(
        self, state: State, block: ContinuousBlock, column: int, delta_pu: float
    ) -> list[np.ndarray]:
        """How kW and kvar change with one column of a block, at fixed voltages."""
        up, down = block.perturbed(column, delta_pu)
        span = np.append((up - down)[:, column], 1.0)[block.groups[self.channels.der], None]
        both = (state.variables.replacing(block.at(values)) for values in (up, down))
        high, low = (self._answer(self.channels.settled_power(v), state.v_pu) for v in both)
        return [
            ((one - other) / span).astype(np.float32) for one, other in zip(high, low, strict=True)
        ]

    def _adjoint(
        self,
        instants: np.ndarray,
        by_q: np.ndarray,
        by_p: np.ndarray,
        q_slope: np.ndarray,
        p_slope: np.ndarray,
        gain: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives by q and p, to those with every law's answer to the change in them.

        This is the adjoint of the equilibrium: w = q' (by_q + X^T w) + p' (by_p + R^T w).
        """
        direct = q_slope * by_q + p_slope * by_p
        curtails = bool(p_slope.any())

        def residual(w: np.ndarray, which: np.ndarray) -> np.ndarray:
            left = direct.take(which, 1) - w
            left += q_slope.take(which, 1) * self._apply(lambda k: k.x.T, w, instants[which])
            if curtails:
                left += p_slope.take(which, 1) * self._apply(lambda k: k.r.T, w, instants[which])
            return left

        tolerance = _ADJOINT_TOLERANCE * np.abs(direct).max(0, initial=0)
        w = accelerate(residual, direct / (1 + gain), gain, tolerance)
        return (
            by_q + self._apply(lambda k: k.x.T, w, instants),
            by_p + self._apply(lambda k: k.r.T, w, instants),
        )
