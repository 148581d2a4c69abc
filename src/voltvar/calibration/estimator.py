"""The fit: phases, impedances and taps in turn, each on the power flows of the model so far.

Each trial loads the model with the very script that the user gets, so what is judged is what is
written.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..feeder import Feeder
from ..notes import Notes
from ..scenario import Scenario
from .corrections import Corrections, corrected
from .fits.impedances import FactoredJacobian, ImpedanceFit, Unknown, fit_impedances
from .fits.noise import FREE, NoiseModel, fit_noise, plain_noise
from .fits.offsets import SteadyFit, TapEstimate, find_taps, fit_steady
from .fits.phases import find_phases, likeliest, shared_misfits
from .linear import LinearTrial
from .observations import Observations
from .trial import TrialModel

_MOST_ROUNDS, _MOST_PHASE_ROUNDS = 12, 8
_LEAST_STEP = 0.02  # in the logarithm of an impedance
_PLAUSIBLE, _LEAST_STEADY = 1.0, 0.01  # variances of unknown load, in the units of its patterns
_MOVING = 0.003  # the variance of a device that takes a step now and then, in its own units
_SERVICE_PU = 0.005  # the drop at a meter's usual load, for each unit of its unknown
_FITTED_ONLY = (Unknown.POWER_FACTOR, Unknown.UNMETERED)


@dataclass(frozen=True)
class Estimate:
    """The corrected model, and how sure it is.

    Attributes
    ----------
    trial, linear
        The model with its corrections, and that on the fitted days.
    likelihoods
        The log likelihood of each pair of each connection.
    kinds, effects, impedances
        The unknowns, of which the sections come first, their Jacobian, and their fit.
    noise, patterns, steady
        What is left, with all the patterns that it could have: `operating` of them are the source
        and the devices, and the next `unbalance` are the source's unbalance.
    misfit_pu
        The root mean square of what the source and the devices leave on the fitted days.
    settled
        Whether the last round changed nothing.
    """

    trial: TrialModel
    linear: LinearTrial
    likelihoods: list[np.ndarray]
    kinds: np.ndarray
    effects: FactoredJacobian
    impedances: ImpedanceFit
    taps: list[TapEstimate]
    noise: NoiseModel
    patterns: np.ndarray
    operating: int
    unbalance: int
    steady: SteadyFit
    misfit_pu: float
    settled: bool = False


def estimate(
    scenario: Scenario, seen: Observations, announce: Callable[[str], None], notes: Notes
) -> tuple[Observations, Estimate]:
    """Correct the model from the fitted days alone. The PV is left out if the readings deny it."""
    found = _fit(scenario, seen, announce)
    if seen.doubtful_pv:  # which PV on the wrong phase does too, so it takes a whole fit to tell
        announce("Fitting again without the PV.")
        dark = replace(seen, powers=replace(seen.powers, with_pv=False))
        if (other := _fit(scenario, dark, announce)).misfit_pu < found.misfit_pu:
            notes.warn(
                "ders",
                "The voltages fit better without profiles.pv, so the DERs are taken to have given "
                "nothing. Either they are not built yet, or the loads' readings are net of them.",
            )
            return dark, other
    return seen, found


def _fit(scenario: Scenario, seen: Observations, announce: Callable[[str], None]) -> Estimate:
    calibrator, trial = _Calibrator(scenario, seen), seen.given
    number = 0
    while True:
        number += 1
        found, wanted = calibrator.improve(trial, move=number <= _MOST_PHASE_ROUNDS)
        if found and ((settled := _settled(found, wanted)) or number >= _MOST_ROUNDS):
            if not (doubted := calibrator.withdraw_moves()):
                return replace(found, settled=settled)
            kept = {
                index: option for index, option in wanted.phases.items() if index not in doubted
            }
            wanted = replace(wanted, phases=kept)
        announce(
            f"Round {number}: {len(wanted.phases)} phase(s), {len(wanted.taps)} tap(s) and "
            f"{len(wanted.factors)} section(s) differ from the model."
        )
        found = None  # its arrays are large
        with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
            edited = corrected(scenario, seen.structure, wanted, Path(scratch))
            trial = TrialModel(edited, seen.structure, wanted, Feeder(edited))


def _settled(found: Estimate, wanted: Corrections) -> bool:
    """Whether the next step would move no tap, and no impedance by much of its doubt."""
    now, allowed = found.trial.corrections, np.maximum(found.impedances.deviation / 3, _LEAST_STEP)
    return now.taps == wanted.taps and all(
        abs(np.log(wanted.factors.get(index, 1) / now.factors.get(index, 1))) < allowed[index]
        for index in {*now.factors, *wanted.factors}
    )


class _Calibrator:
    """Keeps what is fitted beside the corrections: the source, and the unknowns of no script."""

    def __init__(self, scenario: Scenario, seen: Observations) -> None:
        self._seen, self._wanted = seen, scenario.calibrate.correct
        self._free_source = not scenario.profiles.source
        self._powers = seen.powers.over(seen.middle_s[seen.fitted], seen.step_s)
        self._point, structure = seen.given.held(self._powers), seen.structure
        self._read_pu = seen.v_pu[seen.fitted]
        self._count = len(structure.channels)
        kinds = [Unknown.LINE if one.is_line else Unknown.TRANSFORMER for one in structure.sections]
        self._kinds = np.array(
            [*kinds, *[Unknown.SERVICE] * len(structure.shared_ends), *_FITTED_ONLY]
        )
        self._shares = np.ones(len(self._kinds))
        self._shares[: len(kinds)] = [section.variance_share for section in structure.sections]
        self._beside = np.zeros(len(self._kinds))
        self._free: np.ndarray | None = None
        self._steps = 0
        # The discounted log likelihoods of the moves that a misfit of the model would explain too.
        self._doubted: dict[int, np.ndarray] = {}
        self._withdrawn: dict[int, np.ndarray] = {}
        if seen.given.flow.moving:
            patterns = LinearTrial(seen.given, self._powers, self._point).operating_patterns()
            self._point = seen.given.track(self._powers, self._read_pu, patterns[: self._count])[0]

    def withdraw_moves(self) -> set[int]:
        """Give up the doubted moves for good. Only a finished fit shows which they are."""
        self._withdrawn |= self._doubted
        self._free = None
        return set(self._doubted)

    def improve(self, trial: TrialModel, *, move: bool) -> tuple[Estimate | None, Corrections]:
        """Better corrections, and all that is known of this trial unless its phases are to move."""
        seen, count, now = self._seen, self._count, trial.corrections
        linear = LinearTrial(trial, self._powers, self._point)
        parts = [linear.operating_patterns(), linear.unbalance_patterns()]
        patterns = np.hstack([*parts, linear.load_patterns(seen.powers)])
        point, operating = self._point, parts[0][:count]
        differences = self._read_pu - trial.as_held(linear.v_pu, point, operating)
        self._point = trial.nearer(point, differences, operating)
        if not self._free_source:  # what is learnt is then its distance from the measured one
            differences += np.outer(point.source_pu - self._powers.source_pu, operating[:, 0])
        read = np.isfinite(differences)
        differences[~read] = 0

        # While phases are wrong, unknown loads of any size would explain their misfit away.
        largest = np.full(patterns.shape[1], FREE)
        largest[operating.shape[1] :] = FREE if self._steps else _PLAUSIBLE

        def noise_of(residuals: np.ndarray) -> NoiseModel:
            return fit_noise(
                residuals, read, patterns[:count], free_source=self._free_source, largest=largest
            )

        def freed(noise: NoiseModel) -> NoiseModel:
            """A device that answers to the load would pass for a phase or an impedance."""
            return noise.freeing((noise.columns < operating.shape[1]) & (noise.variances > _MOVING))

        effects = FactoredJacobian.of(self._factors(linear), least_pu=5e-4) if self._steps else None
        residuals = differences - effects(self._beside) if effects else differences
        noise = noise_of(residuals)
        customers, ports = list(linear.placings(seen.powers)), linear.port_response(patterns)
        chosen, likelihoods = find_phases(
            customers, residuals, freed(noise), ports, self._withdrawn
        )
        phases = {index: option for index, option in enumerate(chosen) if option}
        if move and "phases" in self._wanted and phases != now.phases:
            self._free = None
            return None, replace(now, phases=phases)
        discounts = shared_misfits(customers, residuals, freed(noise), ports)
        likelihoods = [own / discount for own, discount in zip(likelihoods, discounts, strict=True)]
        self._doubted = {
            i: likelihoods[i] for i, made in now.phases.items() if likeliest(likelihoods[i]) != made
        }

        effects = effects or FactoredJacobian.of(self._factors(linear), least_pu=5e-4)
        start = self._beside.copy()
        start[list(now.factors)] = np.log(list(now.factors.values()))
        values, before = start, residuals
        for _ in range(2):
            fit = fit_impedances(
                effects,
                residuals,
                freed(noise),
                now=values,
                kinds=self._kinds,
                shares=self._shares,
                allowed="impedances" in self._wanted,
                free=self._free,
            )
            values = fit.chosen
            residuals = before - effects(values - start)
            noise = noise_of(residuals)
        if self._free is not None:  # half steps, as the Jacobian is rough where little is known
            values = np.where(values != 0, (values + start) / 2, 0)
        self._beside, self._steps = values * (self._kinds >= Unknown.SERVICE), self._steps + 1
        if self._steps > 1:  # or those at the edge of being changed would go in and out for ever
            self._free = fit.free
        factors = {
            index: round(float(np.exp(value)), 3)
            for index, value in enumerate(values[: len(seen.structure.sections)])
            if abs(value) > 0.005
        }

        # Unknown load that hardly varies has no large steady part either.
        variances = np.full(patterns.shape[1], _LEAST_STEADY)
        variances[noise.columns] = noise.variances.clip(_LEAST_STEADY, 1)
        variances[: sum(part.shape[1] for part in parts)] = 1
        offsets_pu = noise.offsets(residuals)
        steady, taps = self._steady(linear, now, offsets_pu, patterns[:count], variances)
        changed = {
            index: found.tap
            for index, (found, given) in enumerate(zip(taps, seen.structure.taps, strict=True))
            if found.tap != given.limits.tap and "taps" in self._wanted
        }
        found = Estimate(
            trial,
            linear,
            likelihoods,
            kinds=self._kinds,
            effects=effects,
            impedances=replace(fit, chosen=start * (self._kinds < Unknown.SERVICE)),
            taps=taps,
            noise=noise,
            patterns=patterns[:count],
            operating=parts[0].shape[1],
            unbalance=parts[1].shape[1],
            steady=steady,
            misfit_pu=float(plain_noise(read, operating).own(differences)[read].std()),
        )
        return found, Corrections(now.phases, factors, changed)

    def _factors(self, linear: LinearTrial) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each unknown, its effect's factors by interval and by channel."""
        structure, known, count = self._seen.structure, self._seen.powers, self._count
        yield from map(linear.impedance_factors, structure.sections)
        loads = len(known.metered)
        drawn_kw, per_kva = linear.drawn_kva[:, :loads].real, linear.per_kva[:count, :loads]
        own_kw, injections = known.net_kw(self._powers), structure.feeder.injections
        for index in structure.shared_ends:
            load = structure.channels[index].load
            usual_kw = max(np.sqrt(np.mean(own_kw[:, load] ** 2)), 1e-9)
            drop = -_SERVICE_PU * (np.arange(count) == index) * known.metered[load]
            yield own_kw[:, [load]] / usual_kw, drop[:, None]
        yield drawn_kw * ~known.metered_vars, per_kva.imag
        per_kw = per_kva.real + per_kva.imag * injections.load_kvar / injections.load_kw.clip(1e-9)
        yield linear.usual_kw(known) * ~known.metered, per_kw

    def _steady(
        self,
        linear: LinearTrial,
        now: Corrections,
        offsets: np.ndarray,
        patterns: np.ndarray,
        variances: np.ndarray,
    ) -> tuple[SteadyFit, list[TapEstimate]]:
        """The offsets with the taps as they are in this trial, and the taps that they ask for."""
        structure = self._seen.structure
        responses = np.zeros((self._count, len(structure.taps)))
        for index, (name, winding, _) in enumerate(structure.taps):
            responses[:, index] = linear.tap_response(name, winding)[: self._count]
        made = [
            np.log(now.taps.get(i, tap.limits.tap) / tap.limits.tap)
            for i, tap in enumerate(structure.taps)
        ]
        untapped = fit_steady(offsets + responses @ made, patterns, variances)
        taps = find_taps(
            untapped,
            responses,
            [tap.limits for tap in structure.taps],
            customers=np.array([channel.load for channel in structure.channels]),
            source_error_pu=None if self._free_source else untapped.shared[0],
        )
        return fit_steady(offsets, patterns, variances), taps
