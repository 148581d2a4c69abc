"""How one topology's voltages, loading, unbalance and losses respond to the channels' power."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...feeder import ac_sensitivity
from ...feeder.compiled.cases import Cases
from ...feeder.solving import NoSolutionError
from .channels import Channels
from .model import ChannelCoupling
from .period import Period

_PROBE_SHARE = 0.1  # of a channel's rating, or of the mean rating if that is larger
_DIFFERENCE_SHARE = 1e-3  # the share of a probe over which a gauge's slope is taken


class Sensitivities:
    """Of the period's topology `number`, with the regulators held.

    They are taken `at` one instant: its time in seconds, and each channel's kW and kvar.
    """

    def __init__(
        self,
        period: Period,
        number: int,
        channels: Channels,
        at: tuple[float, np.ndarray, np.ndarray],
    ) -> None:
        self._period, self._channels = period, channels
        self._topology = period.topologies[number]
        self._feeder = feeder = self._topology.feeder
        self._at = at
        self._flow(*self._at)
        found, points = ac_sensitivity(feeder, with_p=True), len(feeder.network.points)
        assert found.to_p is not None
        live = sparse.diags_array(feeder.topology.der_live.astype(float))
        to_q, to_p = (
            (m @ (live @ channels.mean.T)).astype(np.float32) for m in (found.to_q, found.to_p)
        )
        self._voltages = {
            "points": (to_q[:points], to_p[:points]),
            "ders": (to_q[points:], to_p[points:]),
        }
        self.x, self.r = (
            (channels.mean @ live @ m).astype(np.float32) for m in self._voltages["ders"]
        )

    def _flow(self, time_s: float, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """The node voltages: at a part of the power, if held regulators leave no solution."""
        profiles, at, spread = self._period.profiles, np.array([time_s]), self._channels.mean.T
        for share in (1.0, 0.5, 0.0):
            p, q = (share * (spread @ power)[None] for power in (p_kw, q_kvar))
            case = Cases(profiles.load(at) * share, p, q, profiles.scheduled(at))
            try:
                self._topology.settler.flow.solve_case(case)
                break
            except NoSolutionError:
                if not share:
                    raise
        return self._feeder.network.volts.copy()

    def by_phase(self) -> tuple[np.ndarray, np.ndarray]:
        """X and R between the DER phases, for the test of stability."""
        to_q, to_p = self._voltages["ders"]
        owner = np.asarray(self._channels.mean.argmax(0)).ravel()
        live = self._feeder.topology.der_live[:, None]
        return live * to_q[:, owner].astype(float), live * to_p[:, owner].astype(float)

    def control_range_pu(self, quantity: str, tunable: np.ndarray) -> np.ndarray:
        """How far each voltage moves if every tunable DER gives its whole rating as vars."""
        channels = self._channels
        return np.abs(self._voltages[quantity][0]) @ (channels.kva * tunable[channels.der])

    def dominant_channel(self, quantity: str) -> np.ndarray | None:
        """For each voltage, the channel that has most effect on it. None for other quantities."""
        return np.abs(self._voltages[quantity][0]).argmax(1) if quantity in self._voltages else None

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each probe's size, and its change in node voltages: for each channel's q, then p."""
        time_s, p_kw, q_kvar = self._at
        kva, powers = self._channels.kva, np.concatenate([q_kvar, p_kw])
        sizes = np.tile(_PROBE_SHARE * np.maximum(kva, kva.mean()), 2)
        before = self._flow(*self._at)
        changes = np.empty((len(sizes), len(before)), dtype=complex)
        for row, size in enumerate(sizes):
            probed = powers - size * (np.arange(len(sizes)) == row)
            changes[row] = before - self._flow(time_s, probed[len(kva) :], probed[: len(kva)])
        return sizes, changes

    def slopes(
        self, quantity: str, rows: np.ndarray, time_s: float, p_kw: np.ndarray, q_kvar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some values' change per kvar and per kW: a row each, and a column per channel."""
        if quantity in self._voltages:
            to_q, to_p = self._voltages[quantity]
            return to_q[rows], to_p[rows]
        sizes, changes = self._probes
        volts = self._flow(time_s, p_kw, q_kvar)[None]
        now, after = (
            self._topology.read(quantity, v)[:, rows]
            for v in (volts, volts + _DIFFERENCE_SHARE * changes)
        )
        slopes = np.nan_to_num((after - now).T / (_DIFFERENCE_SHARE * sizes))
        return slopes[:, : len(p_kw)], slopes[:, len(p_kw) :]

    @cached_property
    def _loss_weights(self) -> np.ndarray:
        """G dV for each probe, in kW per volt and per kvar or kW, as the losses are V^H G V."""
        sizes, changes = self._probes
        return np.asarray(
            (self._feeder.network.conductance @ changes.T).T / (1000 * sizes[:, None])
        )

    def loss_slope(self, time_s: float, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """The losses per kvar of each channel, and then per kW."""
        return 2 * (self._loss_weights @ self._flow(time_s, p_kw, q_kvar).conj()).real

    @cached_property
    def _loss_curvature(self) -> np.ndarray:
        sizes, changes = self._probes
        return ((self._loss_weights @ changes.conj().T).real / sizes).astype(np.float32)

    def coupling(self, losses: bool) -> ChannelCoupling:
        return ChannelCoupling(self.x, self.r, self._loss_curvature if losses else None)
