"""AC power flows over forecast members, on the optimizer's own copy of the feeder.

A sample is a case without control: each DER phase is at its available power, with no vars.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ...closed_loop import (
    Block,
    DerOutput,
    LinearNetwork,
    Response,
    Setting,
    as_modelled,
    plain_inverter,
    senses_voltage,
)
from ...closed_loop.defect_correction import Corrected, correct
from ...control import InverterConfig
from ...errors import RunError
from ...feeder import Feeder, ac_sensitivity, branch_flow_sensitivity
from ...feeder.compiled.cases import Cases
from ...feeder.compiled.flow import PowerFlow
from ...profiles.profile import Profiles
from ...scenario import FeederSettings

_MOST_ANSWERS = 12  # rounds in which the DERs and the regulators answer each other


class Sampler:
    """Power flows and sensitivities on a feeder, in whatever topology it has at each call.

    Parameters
    ----------
    feeder
        Becomes the sampler's own: its powers and taps are changed freely.
    base_kva
        The power base of each phase.
    q_limit
        The share of its kVA that a DER may give as vars, if `inverters` is not given.
    inverters
        The laws and limits of the feeder's DERs. Without them, every energised DER phase is a
        column of the network, and acts on its own voltage.
    settings
        The scenario's, which choose the solver. Without them it is OpenDSS.

    Attributes
    ----------
    flow
        What solves the power flows.
    tolerance_pu
        On the last change of the compiled solver's iteration.
    """

    def __init__(
        self,
        feeder: Feeder,
        base_kva: float,
        q_limit: float,
        inverters: Sequence[InverterConfig] | None = None,
        settings: FeederSettings | None = None,
    ) -> None:
        self.feeder, self._base_kva = feeder, base_kva
        self.flow = PowerFlow(
            feeder, settings or FeederSettings(solver="opendss", controls="acting")
        )
        self.tolerance_pu = 1e-6
        if inverters is None:
            limits = feeder.ders.per_phase(
                np.array([(d.q_inject_kvar, d.q_absorb_kvar) for d in feeder.ders]).T
            )
            modelled = [
                plain_inverter(kva, q_limit, kvar_inject=inject, kvar_absorb=absorb)
                for kva, inject, absorb in zip(feeder.ders.phase_kva, *limits, strict=True)
            ]
        else:
            modelled = list(map(as_modelled, inverters))
        self._all = Response(modelled, base_kva)
        self._sorted_for: bytes | None = None

    def _sort_ders(self) -> None:
        """Find which DERs are energised, and which of those answer to their voltage."""
        if self._sorted_for == (key := self.feeder.topology.der_live.tobytes()):
            return
        everyone, self._sorted_for = self._all, key
        # One dead phase stops a DER.
        live = everyone.totals(~self.feeder.topology.der_live * 1) == 0
        senses = np.array([senses_voltage(der) for der in everyone.inverters])
        self._response, self._open_loop = (
            Response(list(compress(everyone.inverters, live & kind)), self._base_kva)
            for kind in (senses, ~senses)
        )
        self._live, self._columns, self._open_loop_phases = (
            everyone.each_phase(kind) for kind in (live, live & senses, live & ~senses)
        )

    def samples(
        self, load: np.ndarray, pv: np.ndarray, scheduled: np.ndarray | None = None
    ) -> Cases:
        """From ensemble members, a row each.

        Parameters
        ----------
        load
            Multiples of nominal load, in one column or one for each load.
        pv
            Shares of the rating, in one column or one for each DER.
        scheduled
            Rows of the profiles' schedule, if they have one.
        """
        self._sort_ders()
        feeder, most_kw = self.feeder, self._all.p_max * self._base_kva * self._live
        available_kw = np.minimum(feeder.ders.per_phase(feeder.ders.available_kw(pv)), most_kw)
        load = np.broadcast_to(load, (len(load), len(feeder.injections.loads)))
        return Cases(load, available_kw, np.zeros_like(available_kw), scheduled)

    def realised(
        self, profiles: Profiles, time_s: np.ndarray, at_start: dict[str, int], pv_factor: float = 1
    ) -> Cases:
        """The samples of some study times, with the regulators and capacitors that act at rest.

        Those go on from the positions `at_start`. `pv_factor` multiplies every DER's power.
        """
        samples = self.samples(
            profiles.load(time_s), profiles.pv(time_s), profiles.scheduled(time_s)
        )
        samples = replace(samples, p_kw=samples.p_kw * pv_factor)
        return self.with_controls(samples, at_start, lagging=False)

    def _cases(self, samples: Cases, output: DerOutput | None) -> Cases:
        """Without `output`, the DERs that sense their voltage give all their power and no vars."""
        self._sort_ders()
        p_kw, q_kvar = samples.p_kw.copy(), samples.q_kvar.copy()
        if self._open_loop.inverters:
            available_kw = p_kw.T[self._open_loop_phases]
            given = self._open_loop.fleet.settled(
                np.ones_like(available_kw), self._open_loop.totals(available_kw)
            )
            p_kw[:, self._open_loop_phases], q_kvar[:, self._open_loop_phases] = (
                x.T for x in given
            )
        if output is not None:
            p_kw[:, self._columns] -= output.curtailed.T * self._base_kva
            q_kvar[:, self._columns] = output.q.T * self._base_kva
        return replace(samples, p_kw=p_kw, q_kvar=q_kvar)

    def with_controls(
        self, samples: Cases, at_start: dict[str, int], lagging: bool = True
    ) -> Cases:
        """Add where regulators and capacitors come to rest, one sample after another.

        They act only after a delay. So if `lagging`, in half of the samples they stand where
        another sample left them, as just after a cloud or a load step.
        """
        flow, cases = self.flow, self._cases(replace(samples, source_pu=None), None)
        if not flow.moving:
            return samples
        flow.place(np.array([at_start[name] for name in flow.moving]))
        rested = flow.rest_positions(cases)
        flow.place(rested[-1])
        return replace(samples, positions=_lagging(rested) if lagging else rested)

    def answered(
        self, block: Block, samples: Cases, setting: Setting, at_start: np.ndarray | None
    ) -> tuple[Block, Cases]:
        """The block and its samples, once the regulators and capacitors have answered the DERs.

        The DERs are the quicker. So they settle at the present positions, the devices come to rest
        under that output, and the two take turns until no device moves. As in `with_controls`, each
        sample goes on from the one before, and half of them lag.

        Parameters
        ----------
        block, samples
            Without control.
        setting
            The gains.
        at_start
            Where the devices stand as the interval begins. By default, as in the first sample.
        """
        assert samples.positions is not None
        flow, at_start = self.flow, samples.positions[0] if at_start is None else at_start

        def placed(positions: np.ndarray) -> tuple[Block, Cases]:
            moved = replace(samples, positions=positions)
            return Block(block.network, *self.try_flows(moved), block.available), moved

        positions = np.tile(at_start, (len(samples), 1))
        with flow.borrowed():
            for _ in range(_MOST_ANSWERS):
                now = placed(positions)[0]
                now = replace(now, rho_der=np.nan_to_num(now.rho_der, nan=1.0))
                cases = self._cases(replace(samples, positions=None), now.settle(setting))
                flow.place(at_start)
                before, positions = positions, flow.rest_positions(cases)
                if np.array_equal(before, positions):
                    break
        return placed(_lagging(positions))

    def network(self, samples: Cases, method: str, with_p: bool) -> LinearNetwork:
        """The sensitivities at the samples' mean, by `method`, and to active power if `with_p`.

        The source and the taps stay as they stand.
        """
        feeder = self.feeder
        load, p_kw, q_kvar = (x.mean(0)[None] for x in (samples.load, samples.p_kw, samples.q_kvar))
        scheduled = None if samples.scheduled is None else samples.scheduled.mean(0)[None]
        self._solve_one(Cases(load, p_kw, q_kvar, scheduled), None)
        found = (ac_sensitivity if method == "ac" else branch_flow_sensitivity)(feeder, with_p)
        columns, response = np.flatnonzero(self._columns), self._response

        def parts(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows, ders = (
                matrix[np.ix_(points, columns)] * self._base_kva
                for points in (
                    np.flatnonzero(feeder.topology.judged),
                    len(feeder.network.points) + columns,
                )
            )
            # A balanced DER senses the mean of its phases, and shares its power among them.
            return rows, np.ascontiguousarray(response.sensed(response.sensed(ders.T).T))

        x_rows, x_der = parts(found.to_q)
        return LinearNetwork(
            x_rows, x_der, response, *(() if found.to_p is None else parts(found.to_p))
        )

    def corrected(self, network: LinearNetwork) -> tuple[LinearNetwork, LinearNetwork]:
        """A network as the DERs act on it, and as it must be stable. Here the model is right."""
        return network, network

    def _solve_one(self, sample: Cases, output: DerOutput | None) -> None:
        """Leave OpenDSS solved on one sample."""
        try:
            self.flow.solve_case(replace(self._cases(sample, output), source_pu=None))
        except RunError as error:
            raise RunError(f"on a forecast sample, {error}") from None

    def try_flows(
        self, samples: Cases, output: DerOutput | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `flows`, with NaN for a sample that has no solution."""
        v_rows, v_der, _ = self.flow.magnitudes(self._cases(samples, output), self.tolerance_pu)
        return v_rows, self._response.sensed(v_der[self._columns])

    def flows(
        self, samples: Cases, output: DerOutput | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The judged voltages, and those that the network's columns sense, in pu.

        Each has a column per sample, at q = 0 or with `output`. Raises RunError, with the cause,
        if a sample has no solution.
        """
        v_rows, v_der = self.try_flows(samples, output)
        if (lost := np.flatnonzero(np.isnan(v_rows).any(0))[:1]).size:
            self._solve_one(samples.take(lost), output and output.take(lost))
            raise RunError("on a forecast sample, the power flow did not converge.")
        return v_rows, v_der

    def available(self, samples: Cases) -> np.ndarray:
        """The available power of the network's columns, in pu, with a column per sample."""
        self._sort_ders()
        return samples.p_kw.T[self._columns] / self._base_kva

    def block(self, network: LinearNetwork, samples: Cases) -> Block:
        return Block(network, *self.flows(samples), self.available(samples))

    def settle(self, block: Block, samples: Cases, setting: Setting) -> Corrected:
        """The laws' equilibrium on the AC model, for the samples that `block` was made of."""
        return correct(block, setting, lambda rows, out: self.try_flows(samples.take(rows), out))


def _lagging(positions: np.ndarray) -> np.ndarray:
    """Every second sample has the devices where the one before it left them."""
    rows = np.arange(len(positions))
    return np.asarray(positions[rows - rows % 2])


def usual_positions(samples: Cases) -> np.ndarray:
    """Where the regulators and capacitors stand in the sample that is most like the others."""
    assert samples.positions is not None
    distance = np.abs(samples.positions - np.median(samples.positions, 0)).sum(1)
    return np.array(samples.positions[distance.argmin()])
