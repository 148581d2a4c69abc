"""How a trial model's meters respond to its impedances, taps, loads and source.

The sensitivities come from one Jacobian at the mean load, by the adjoint method: a change in any
element acts like the currents that it would inject.

References
----------
S. W. Director and R. A. Rohrer, "The generalized adjoint network and network sensitivities", IEEE
Transactions on Circuit Theory 16(3), 1969.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..feeder.compiled.cases import Cases
from ..feeder.nodes import Meter
from ..feeder.sensitivity import current_sensitivity
from .fits.phases import Placing, PortResponse
from .powers import IntervalPowers, MeteredPowers
from .structure import SeriesSection
from .trial import CAPACITOR_UNIT, REGULATOR_UNIT, SupplyState, TrialModel

# About how large each unknown of an interval may be.
_UNBALANCE_PU = 0.003
_KVAR_PER_KW, _METERED_SHARE, _UNMETERED_PV_SHARE = 0.25, 0.05, 0.25
_MOST_LOAD_PATTERNS = 20


class LinearTrial:
    """A trial over some intervals. Its *rows* are the channels, and then the connections' ports.

    Attributes
    ----------
    v_pu
        What each channel would read in each interval, or NaN if that has no solution.
    drawn_kva
        The power of each load, plant and DER phase in each interval.
    """

    def __init__(self, trial: TrialModel, powers: IntervalPowers, point: SupplyState) -> None:
        self._trial, self._powers, feeder = trial, powers, trial.feeder
        self._network, self._count = feeder.network, len(trial.structure.channels)
        self._point = point
        cases, self._volts = trial.solve(powers, point)
        self.v_pu = trial.read(self._volts)
        solved = np.isfinite(self.v_pu[:, 0])
        self._volts[~solved] = self._volts[solved].mean(0)
        injections, columns = feeder.injections, feeder.injections.schedule_columns
        load_kvar = powers.load * injections.load_kvar + powers.scheduled[:, columns.extra_kvar]
        plant_kw, plant_kvar = (
            powers.scheduled[:, c] for c in (columns.plant_kw, columns.plant_kvar)
        )
        self.drawn_kva = np.hstack(
            [
                powers.load * injections.load_kw + 1j * load_kvar,
                -plant_kw - 1j * plant_kvar,
                -cases.p_kw,
            ]
        )

        means = {k: a[solved].mean(0)[None] for k, a in vars(cases).items() if a is not None}
        mean = Cases(**means | {"positions": np.rint(point.positions.mean(0)).astype(int)[None]})
        with trial.flow.borrowed():
            trial.flow.solve_case(mean)
            self._branches = dict(self._network.branches)
            self._mean_volts, self._source_pu = self._network.volts.copy(), injections.source_pu
            self._source_amps = np.r_[0, feeder.engine.source_currents()]
            ports = [
                self._network.buses[connection.bus].point(*pair)
                for connection in trial.structure.connections
                for pair in connection.pairs
            ]
            per_amp = current_sensitivity(feeder, Meter(trial.points + ports))
        self._ports, points = Meter(ports), len(trial.points)
        self._per_amp = np.vstack([trial.averaging @ per_amp[:points], per_amp[points:]])

    def _per_kva(self, plus: np.ndarray, minus: np.ndarray) -> np.ndarray:
        """Each row's pu per kW drawn between pairs of nodes, and as the imaginary part per kvar."""
        across = self._mean_volts[plus] - self._mean_volts[minus]
        amps = np.divide(-1000, across.conj(), out=np.zeros_like(across), where=np.abs(across) > 1)
        return (self._per_amp[:, plus] - self._per_amp[:, minus]) * amps

    @cached_property
    def per_kva(self) -> np.ndarray:
        """The same for each of the columns of `drawn_kva`."""
        legs = self._trial.feeder.injections.legs
        shares = sparse.csr_array((legs["share"], (np.arange(len(legs)), legs["owner"])))
        return self._per_kva(legs["plus"].astype(np.intp), legs["minus"].astype(np.intp)) @ shares

    def tap_response(self, transformer: str, winding: int) -> np.ndarray:
        """Each row's pu per logarithm of a winding's tap, which divides its part of Y."""
        branch = self._branches[transformer]
        own = np.arange(len(branch.nodes)) * len(branch.buses) // len(branch.nodes) == winding - 1
        volts = self._mean_volts[branch.nodes]
        amps = own * (branch.y @ volts) + branch.y @ (own * volts)
        return (self._per_amp[:, branch.nodes] @ amps).real

    @cached_property
    def _turned_back(self) -> np.ndarray:
        """Takes each interval's phasors to the angle that the meters have at the mean load."""
        meter = Meter(self._trial.points)
        mean = meter.phasors(self._mean_volts) * meter.per_volt**2
        return np.exp(-1j * np.angle(meter.phasors(self._volts) @ mean.conj()))[:, None]

    def impedance_factors(self, section: SeriesSection) -> tuple[np.ndarray, np.ndarray]:
        """Factors by interval and by channel, of the pu per logarithm of its impedance."""
        amps, per_amp = [], []
        for branch in (self._branches[name] for name in section.branches):
            # The large singular values are the series paths, and the small ones the shunts.
            width = len(branch.nodes) // len(branch.buses)
            base_v = np.repeat([self._network.buses[bus].base_v for bus in branch.buses], width)
            left, sizes, right = np.linalg.svd(branch.y * np.outer(base_v, base_v))
            series = sizes > 1e-3 * sizes[0]
            amps.append((self._volts[:, branch.nodes] / base_v) @ (right[series].T * sizes[series]))
            per_amp.append((self._per_amp[: self._count, branch.nodes] / base_v) @ left[:, series])
        by_time, by_meter = np.hstack(amps) * self._turned_back, np.hstack(per_amp)
        return np.hstack([by_time.real, by_time.imag]), np.hstack([by_meter.real, -by_meter.imag])

    def operating_patterns(self) -> np.ndarray:
        """A column for the source, per pu, and one for each regulator and switched capacitor."""
        return np.column_stack(
            [(self._per_amp @ self._source_amps).real / self._source_pu, *self._devices()]
        )

    def regulated(self) -> np.ndarray:
        """Whether each channel is behind a regulator."""
        response = np.zeros(self._count)
        for name, winding in self._network.controls.tap_windings.items():
            response += np.abs(self.tap_response(name, winding)[: self._count])
        return response > 0.6

    def overdrawn(self) -> float:
        """By what share the loads of a study draw more than their meters read, on average."""
        loads = len(self._powers.drawn)
        factors = np.where(
            self._powers.drawn, self._trial.load_factors(self._mean_volts[None])[0, 0], 1
        )
        weights = np.abs(self.drawn_kva[:, :loads].real).mean(0)
        return float((factors - 1) @ weights / max(weights.sum(), 1e-9))

    def _devices(self) -> Iterator[np.ndarray]:
        network, engine = self._network, self._trial.feeder.engine
        for name in network.controls.names:
            if name in network.controls.tap_windings:
                yield REGULATOR_UNIT * self.tap_response(name, network.controls.tap_windings[name])
            else:
                nodes = self._branches[name].nodes
                nodes = nodes[: len(nodes) // len(self._branches[name].buses)]
                per_kvar = self._per_kva(nodes, np.zeros_like(nodes)).imag.mean(1)
                yield CAPACITOR_UNIT * sum(engine.get_floats(name, "kvar")) * per_kvar

    def unbalance_patterns(self) -> np.ndarray:
        """Columns for one phase of the source against the others."""
        source = self._network.sources[0]
        count = len(source.nodes) // 2
        contrasts = np.linalg.svd(np.ones((1, count)))[2][1:].T
        amps = source.y[:, :count] @ (self._mean_volts[source.nodes[:count], None] * contrasts)
        return _UNBALANCE_PU * (self._per_amp[:, source.nodes] @ amps).real

    def usual_kw(self, known: MeteredPowers) -> np.ndarray:
        """What each load would draw if it followed the metered loads."""
        nominal_kw = self._trial.feeder.injections.load_kw
        total_kw = self._powers.load @ (nominal_kw * known.metered)
        return np.outer(total_kw / max(np.abs(nominal_kw) @ known.metered, 1e-9), nominal_kw)

    def load_patterns(self, known: MeteredPowers) -> np.ndarray:
        """The principal components of what unknown kW and kvar do to the channels."""
        loads, ders = len(known.metered), self._trial.feeder.ders
        size_kw = np.sqrt((self.drawn_kva.real**2).mean(0))
        usual_kw = np.sqrt((self.usual_kw(known) ** 2).mean(0))
        size_kw[:loads] = np.where(known.metered, size_kw[:loads], usual_kw)
        p_share, q_share = np.full((2, len(size_kw)), _KVAR_PER_KW)
        p_share[:loads] = np.where(known.metered, self._powers.missing.mean(0) ** 0.5, 1)
        p_share[-len(ders.points) :] = _UNMETERED_PV_SHARE * ~known.metered_ders[ders.of_phase]
        q_share[:loads] *= ~known.metered_vars
        p_kw, q_kvar = (size_kw * np.maximum(share, _METERED_SHARE) for share in (p_share, q_share))
        effects = np.hstack([self.per_kva.real * p_kw, self.per_kva.imag * q_kvar])
        at_meters = effects[: self._count] - effects[: self._count].mean(0)
        variances, vectors = np.linalg.eigh(at_meters @ at_meters.T)
        leading = np.argsort(-variances)[: min(_MOST_LOAD_PATTERNS, self._count // 3)]
        leading = leading[variances[leading] > 1e-12]
        return effects @ (at_meters.T @ vectors[:, leading] / np.sqrt(variances[leading]))

    def port_response(self, patterns: np.ndarray) -> PortResponse:
        per_kva = self._per_kva(self._ports.plus, self._ports.minus)
        operating = patterns[self._count :, : 1 + len(self._trial.flow.moving)]
        v_pu = self._trial.as_held(self._ports(self._volts), self._point, operating)
        return PortResponse(v_pu, per_kva, patterns)

    def placings(self, known: MeteredPowers) -> Iterator[Placing]:
        """The connections, for the search of phases."""
        first, net_kw = 0, known.net_kw(self._powers)
        for index, connection in enumerate(self._trial.structure.connections):
            bus = self._network.buses[connection.bus]
            kva = self.drawn_kva[:, connection.loads].sum(1)
            kva -= self._powers.der_kw[:, connection.ders].sum(1)
            if connection.is_branch:
                kva.real = net_kw[:, connection.loads].sum(1)
            yield Placing(
                ports=first + np.arange(len(connection.pairs)),
                phases=[6 - a - b if b in bus.phases else a for a, b in connection.pairs],
                now=self._trial.corrections.phases.get(index, 0),
                meters=connection.channels,
                drawn_kva=kva * connection.is_read(known.metered),  # a guess is no evidence
            )
            first += len(connection.pairs)
