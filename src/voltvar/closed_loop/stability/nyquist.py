"""Whether inverters on curves oscillate on a feeder, and the response time at which they stop.

Near an equilibrium, each output follows its slope times the sensed voltage, through its lag and
the loop's delay. With G the slopes times the feeder's sensitivities, and F the lags, the loop is
stable if no eigenvalue of F G reaches 1 at a frequency where the loop has turned it by half a cycle
(the generalised Nyquist criterion: A. G. J. MacFarlane and I. Postlethwaite, Int. J. Control 25,
1977).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...control import MAX_RESPONSE_S, Curve, Gains, InverterConfig
from ...control.fleet import Fleet
from ...control.laws import curve_of, var_lag
from ...control.phase import lag_terms
from ...feeder import Feeder, ac_sensitivity, too_large
from ...scenario import Scenario
from ..response import senses_voltage
from . import GAIN_MARGIN

_NUDGE_PU = 1e-7
_WEAK_MODE = 0.01  # a mode with less gain than this cannot matter
_MOST_MODES = 80
_ALONG = np.array([0.03, 0.5, 0.97])  # where on a segment its steepest point is sought
_MOST_VARS = 0.75  # of the kVA: beyond it, curtailment makes any curve arbitrarily steep


@dataclass(frozen=True, eq=False)
class _Linearised:
    """The loop at one operating point: G is `left @ right`, with a row for each output."""

    left: np.ndarray
    right: np.ndarray
    ders: np.ndarray  # whose each output is
    by_volt_watt: np.ndarray  # whether it has the lag of Volt/Watt, and not of the vars


def settled_slopes(
    fleet: Fleet, v_pu: np.ndarray, available_kw: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The settled kW and kvar of each phase, and how each changes with a pu of its voltage."""
    here, above = (fleet.settled(v, available_kw) for v in (v_pu, v_pu + _NUDGE_PU))
    return *here, *((up - now) / _NUDGE_PU for now, up in zip(here, above, strict=True))


class FeedbackLoop:
    """A fleet on a feeder. Keep it to judge many operating points.

    Parameters
    ----------
    configs
        The DERs. Those on a user's law, or without the gains that they need, are inert.
    x_pu_per_kvar
        The voltage at each DER phase for a kvar at each, (phases, phases).
    delay_steps
        The age of the sensed voltage, in the configs' steps.
    r_pu_per_kw
        The same for a kW. Without it, Volt/Watt and curtailment are left out.
    gains
        The broadcast in force.
    """

    def __init__(
        self,
        configs: Sequence[InverterConfig],
        x_pu_per_kvar: np.ndarray,
        delay_steps: int,
        *,
        r_pu_per_kw: np.ndarray | None = None,
        gains: Gains | None = None,
    ) -> None:
        curves = [curve_of(config, gains) for config in configs]
        self._curves = [curve or Curve() for curve in curves]
        self._configs = [
            config if curve else config.with_curve(Curve(volt_watt=config.curve.volt_watt))
            for config, curve in zip(configs, curves, strict=True)
        ]
        self._fleet = Fleet(self._configs)
        self._fleet.set_gains(gains)
        self._x, self._r, self._gains = x_pu_per_kvar, r_pu_per_kw, gains
        self._delay_steps, self.step_s = delay_steps, configs[0].step_s
        ders = self._fleet.ders
        self._der_of_phase = np.repeat(np.arange(len(ders)), ders["count"])
        own = np.arange(len(self._der_of_phase))
        # Phases that act as one are a single output.
        leader = np.where(
            ders["balanced"][self._der_of_phase], ders["first"][self._der_of_phase], own
        )
        self._starts, self._sizes = np.unique(leader, return_counts=True)
        self._lags: dict[float, np.ndarray] = {}

    def stability(
        self,
        v_pu: np.ndarray | None = None,
        available_kw: np.ndarray | None = None,
        margin: float = 1.0,
    ) -> "LoopStability":
        """Judge the loop at one operating point, or with every DER where it is steepest.

        Parameters
        ----------
        v_pu
            The voltage at each DER phase, or None for the steepest.
        available_kw
            Each DER's available power, or the most that it gets. By default, its rated power.
        margin
            The loop must be stable with this many times its gain.
        """
        if available_kw is None:
            available_kw = np.array([config.limits()[0] for config in self._configs])
        if v_pu is None:
            slopes = self._steepest(available_kw)
        else:
            slopes = [self._slopes(v_pu[:, None], available_kw[:, None])[:3, :, 0]]
        points = [self._linearised(*slope) for slope in slopes]
        return LoopStability(self, [point for point in points if point], margin)

    def _slopes(self, v_pu: np.ndarray, available_kw: np.ndarray) -> np.ndarray:
        """Each phase's kvar, kW by curtailment, and kW by Volt/Watt, for a pu; and |q| / kVA."""
        p_kw, q_kvar, dp, dq = settled_slopes(self._fleet, v_pu, available_kw)
        kva, dp = self._fleet.phases["kva"][:, None], dp * (self._r is not None)
        at_rating = np.hypot(p_kw, q_kvar) > kva * (1 - 1e-9)
        return np.array([dq, dp * at_rating, dp * ~at_rating, np.abs(q_kvar) / kva])

    def _steepest(self, available_kw: np.ndarray) -> list[np.ndarray]:
        """The slopes where each DER's vars act most on its voltage, and where Volt/Watt does."""
        corners = np.array(
            [(*c.v_pu, *(c.volt_watt.v_pu if c.volt_watt else c.v_pu[2:])) for c in self._curves]
        )
        corners.sort()
        v_pu = corners[:, :-1, None] + np.diff(corners)[:, :, None] * _ALONG
        v_pu = v_pu.reshape(len(corners), -1)[self._der_of_phase]
        slopes = np.concatenate(
            [self._slopes(v_pu, share * available_kw[:, None]) for share in (1.0, 0.3)], axis=2
        )
        x = np.diagonal(self._x)[:, None]
        r = 0.0 if self._r is None else np.diagonal(self._r)[:, None]
        by_vars = -(x * slopes[0] + r * slopes[1])
        by_vars[(slopes[3] > _MOST_VARS) & (slopes[1] != 0)] = -np.inf
        by_watts = np.where(slopes[2] < 0, by_vars.clip(0) - r * slopes[2], -np.inf)
        scores = [by_vars]
        if (limiting := slopes[2].any(1)).any():
            scores.append(np.where(limiting[:, None], by_watts, by_vars))
        phases = np.arange(len(v_pu))
        together = np.repeat(self._starts, self._sizes)
        return [slopes[:3, phases, score.argmax(1)[together]] for score in scores]

    def _linearised(
        self, dq: np.ndarray, dp_curtailed: np.ndarray, dp_limited: np.ndarray
    ) -> _Linearised | None:
        starts, sizes = self._starts, self._sizes
        var_size = np.hypot(dq, dp_curtailed)[starts] * sizes
        watt_size = np.abs(dp_limited)[starts] * sizes
        by_vars, by_watts = np.flatnonzero(var_size > 1e-6), np.flatnonzero(watt_size > 1e-6)
        outputs = np.concatenate([by_vars, by_watts])
        if not len(outputs):
            return None
        effect = self._x * dq
        if self._r is not None and dp_curtailed.any():
            effect += self._r * dp_curtailed
        columns = [np.add.reduceat(effect, starts, axis=1)[:, by_vars]]
        if self._r is not None and len(by_watts):
            columns.append(np.add.reduceat(self._r * dp_limited, starts, axis=1)[:, by_watts])
        loop = -(np.add.reduceat(np.hstack(columns), starts) / sizes[:, None])[outputs]
        # This scaling keeps the eigenvalues and makes G nearly symmetric, so that few modes do.
        scale = np.sqrt(np.concatenate([var_size[by_vars], watt_size[by_watts]]))
        left, right = _strong_modes(loop * scale[:, None] / scale)
        ders = self._der_of_phase[starts[outputs]]
        return _Linearised(left, right, ders, np.arange(len(outputs)) >= len(by_vars))

    def gain(self, point: _Linearised, least_response_s: float) -> float:
        """The loop's gain where it has turned half a cycle, with no curve faster than given."""
        lags = self._lags_of_ders(least_response_s)[point.by_volt_watt.astype(int), point.ders]
        kinds, kind_of = np.unique(lags, axis=0, return_inverse=True)
        modes = np.linalg.eigvals(point.right @ point.left) if len(kinds) == 1 else None
        delay = self._delay_steps + 1  # an answer holds from the next step

        def gains(omega: np.ndarray) -> np.ndarray:
            back = np.exp(-1j * omega)[:, None]
            response = (kinds[:, 1] + kinds[:, 2] * back) / (1 - kinds[:, 0] * back)
            if modes is None:
                scaled = point.right * response[:, None, kind_of.ravel()]
                values = np.linalg.eigvals(scaled @ point.left)
            else:
                values = response * modes
            turned = delay * omega[:, None] + np.abs(np.angle(values)) >= np.pi - 1e-9
            return (np.abs(values) * turned).max(1, initial=0.0)

        omega = np.r_[0.0, np.linspace(0.1, 1, 10) * np.pi / delay, np.pi]
        best = 0.0
        for _ in range(4):  # the gain is largest just where the half cycle is reached
            found = gains(omega)
            peak = int(found.argmax())
            best = max(best, float(found[peak]))
            omega = np.linspace(omega[max(peak - 1, 0)], omega[peak], 6)
        return best

    def _lags_of_ders(self, least_s: float) -> np.ndarray:
        """(vars or Volt/Watt, DERs, 3): the weights of the last output, the input and its last."""
        if least_s not in self._lags:
            watts = [curve.volt_watt.response_s if curve.volt_watt else 0 for curve in self._curves]
            self._lags[least_s] = np.array(
                [
                    [var_lag(config, self._gains, least_s) for config in self._configs],
                    [lag_terms(max(watt_s, least_s), self.step_s) for watt_s in watts],
                ]
            )
        return self._lags[least_s]


@dataclass(frozen=True)
class LoopStability:
    """The verdict on a FeedbackLoop. Each part is worked out when it is first read."""

    _loop: FeedbackLoop
    _points: list[_Linearised]
    margin: float

    def gain_at(self, least_response_s: float) -> float:
        """The gain if every faster curve were slowed to this response time."""
        return max((self._loop.gain(point, least_response_s) for point in self._points), default=0)

    @cached_property
    def gain(self) -> float:
        """The loop oscillates if this is 1 or more. It grows in step with the slopes."""
        return self.gain_at(0.0)

    @property
    def stable(self) -> bool:
        """Whether it is stable with the margin."""
        return self.gain * self.margin < 1

    @cached_property
    def response_s(self) -> float | None:
        """The least response time that is stable with the margin, if every faster curve takes it.

        It is rounded up to two figures. It is 0 if the loop is stable as it is, and None if no
        response time would do.
        """
        if self.stable:
            return 0.0
        low, high = self._loop.step_s / 2, MAX_RESPONSE_S
        if self.gain_at(high) * self.margin >= 1:
            return None
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.gain_at(middle) * self.margin < 1 else (middle, high)
        digits = 1 - math.floor(math.log10(high))
        return round(math.ceil(high * 10**digits) / 10**digits, digits)

    @property
    def cure(self) -> str | None:
        """A sentence with the response time that is stable with the gain margin, if any is."""
        if advised_s := replace(self, margin=GAIN_MARGIN).response_s:
            return f"With a response time of {advised_s:g} s or more they would not."
        return None


def der_sensitivities(feeder: Feeder) -> tuple[np.ndarray, np.ndarray]:
    """X and R among the DER phases, in pu per kvar and per kW, as the feeder was last solved."""
    found, ders = ac_sensitivity(feeder, with_p=True), slice(len(feeder.network.points), None)
    return found.to_q[ders].copy(), np.asarray(found.to_p)[ders].copy()


def loop_stability(
    configs: Sequence[InverterConfig],
    x_pu_per_kvar: np.ndarray,
    delay_steps: int,
    *,
    r_pu_per_kw: np.ndarray | None = None,
    gains: Gains | None = None,
    v_pu: np.ndarray | None = None,
    available_kw: np.ndarray | None = None,
    margin: float = 1.0,
) -> LoopStability:
    """Make a `FeedbackLoop` and judge it once. It and its `stability` describe the arguments."""
    loop = FeedbackLoop(configs, x_pu_per_kvar, delay_steps, r_pu_per_kw=r_pu_per_kw, gains=gains)
    return loop.stability(v_pu, available_kw, margin)


def oscillation_warning(verdict: LoopStability, step_s: float, delay_s: float) -> str | None:
    """What `check` says of an unstable loop."""
    if verdict.stable:
        return None
    cure = verdict.cure or "No response time would mend it: use a gentler slope or a shorter step."
    return (
        f"On their slopes, the inverters' curves can oscillate on this feeder with a step of "
        f"{step_s:g} s and a delay of {delay_s:g} s: the loop's gain is {verdict.gain:.2f}, and "
        f"must be under 1. {cure}"
    )


def curve_warnings(
    scenario: Scenario, feeder: Feeder, configs: Sequence[InverterConfig]
) -> list[str]:
    """For `check`: whether fixed curves can oscillate, on the feeder as it was last solved."""
    if not any(senses_voltage(der) for der in configs if curve_of(der)):
        return []
    columns = len(feeder.ders.points)
    if too_large(feeder):
        return [f"With {columns:,} DER phases, the curves were not tested for oscillation."]
    (x, r), step_s = der_sensitivities(feeder), scenario.time.control_step
    fastest = [config.at_fastest() for config in configs]
    verdict = loop_stability(fastest, x, round(scenario.control.delay / step_s), r_pu_per_kw=r)
    warning = oscillation_warning(verdict, step_s, scenario.control.delay)
    if warning and fastest != list(configs):
        warning += (
            " That is for inverters with no lag, as the grid code gives no response time to set. "
            "State your inverters' own as curve.response_time and curve.volt_watt_response_time."
        )
    return [warning] if warning else []


def _strong_modes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two thin factors whose product is the matrix, less the modes that are too weak to matter."""
    basis = None
    if len(matrix) > 2 * _MOST_MODES:  # a randomised range finder (Halko et al., 2011)
        basis = matrix @ np.random.default_rng(0).standard_normal((len(matrix), _MOST_MODES))
        for _ in range(2):
            basis = matrix @ (matrix.T @ np.linalg.qr(basis)[0])
        basis = np.linalg.qr(basis)[0]
        matrix = basis.T @ matrix
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    count = max(int((sizes > _WEAK_MODE).sum()), 1)
    left = left[:, :count] * sizes[:count]
    return left if basis is None else basis @ left, right[:count]
