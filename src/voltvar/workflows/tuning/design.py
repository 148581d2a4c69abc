"""Making the candidates of `tune`: designing some, settling all, and verifying on unseen days."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...control import Curve, InverterConfig
from ...feeder import too_large
from ...notes import Notes
from ...optimizer.fixed import evidence
from ...optimizer.fixed.blocks import ContinuousBlock, Variables, check_network
from ...optimizer.fixed.failures import failure_rows
from ...optimizer.fixed.goal import Goal, OperationLimits
from ...optimizer.fixed.linearisation import Lineariser
from ...optimizer.fixed.period import Evaluation, Period
from ...optimizer.fixed.rows import FailureRow
from ...optimizer.fixed.stability import is_stable
from ...optimizer.fixed.tuner import Trial, Tuner
from ...recording import Verification
from ...scenario import Scenario
from ...simulation.study import Study
from . import setup
from .candidates import Contender
from .robustness import TuningWorlds
from .today import has_vars, settings_in_force

_MAX_SENSED_VALUES = 100_000_000  # instants times DER phases: 400 MB for each evaluation
_MORE_MARGIN_PU = (0.002, 0.004)  # added in turn while a day in the time domain has trips
# The share of the risk that is designed for: in a month, two days can use up all of 5 %.
_AIMED_SHARE = 0.3


def _step_s(scenario: Scenario) -> float:
    """Fine enough to meet a day's peaks, and coarse enough for the period to be settled often."""
    time = scenario.time
    if scenario.tune.step or time.settled:
        return scenario.tune.step or time.step
    short = 150 if scenario.uncertainty.stated else 1500  # hundreds of worlds settle each instant
    choices = [(step_s, short) for step_s in (1, 5, 10, 30)]
    choices += [(step_s, 9000) for step_s in (60, 120, 300, 600)]
    return next((step_s for step_s, most in choices if time.duration / step_s <= most), 900)


def _refuse_too_large(given: Scenario, study: Study) -> None:
    phases, run = len(study.feeder.ders.phase_kva), study.scenario.timeline
    if run.steps * max(phases, 50) > _MAX_SENSED_VALUES:
        raise given.refusal(
            "tune.step",
            f"{run.steps:,} instants are too many for {phases:,} DER phases: the limit is "
            f"{_MAX_SENSED_VALUES // max(phases, 50):,}. Lengthen it, or shorten the period.",
        )
    if reason := too_large(study.feeder):
        raise given.refusal("ders", reason)


def of_the_network(variables: Variables) -> Variables:
    """The blocks that are not settings of inverters."""
    return Variables(block for block in variables if not isinstance(block, ContinuousBlock))


class CurveDesign:
    """Making one checks all of the input. `candidates` does the work.

    Attributes
    ----------
    scenario, study
        The settled study, with the DERs on the grid code's own curve.
    groups
        The number of each DER's curve, or -1 if it is not ours to set.
    tunable
        The DERs that are ours to set, on the grid code's own curve.
    unseen
        Marks the instants that are kept from the design.
    in_force
        The name of the candidate that has today's settings.
    worlds
        The design and the trials for `[uncertainty]`, if that states an error.
    """

    tuner: Tuner
    worlds: TuningWorlds | None = None

    def __init__(self, given: Scenario, notes: Notes, announce: Callable[[str], None]) -> None:
        self._announce, keys = announce, given.tune
        self.scenario = scenario = setup.settled(setup.on_curves(given), _step_s(given), notes)
        self.study = study = Study(scenario)
        _refuse_too_large(given, study)
        if given.for_designer() is not given:
            notes.info(
                "design",
                "The design and all its figures are on the designer's model. To see the settings "
                "on the real feeder, run the scenario.toml of this result.",
            )
        self._kept = setup.kept_curves(given, study.feeder, study.inverters, notes)
        self._configs, tunable = setup.fleet_with(study.inverters, self._kept)
        self.groups = setup.groups_of(scenario, study.feeder, tunable, notes)
        self.tunable = [config for config, on in zip(self._configs, tunable, strict=True) if on]
        self.today = settings_in_force(given, study.feeder, self.tunable, notes)
        self._plain = {
            "default": {config.name: config.curve for config in self.tunable},
            "none": {c.name: Curve(nominal_pu=c.curve.nominal_pu) for c in self.tunable},
        }
        alike = (name for name, curves in self._plain.items() if curves == self.today.curves)
        self.in_force = "current" if self.today.per_phase else next(alike, "current")

        self.period = period = Period(scenario, study.feeder, study.profiles)
        check_network(period, notes)
        limits = period.limits(self._configs, keys.max_loading, keys.max_unbalance)
        self.days = evidence.day_count(period.time_s)
        margin_pu = keys.margin_pu if self.days >= evidence.MIN_DAYS else keys.margin_pu or 0.0
        if keys.max_loading is not None:
            period.note_unrated(notes)
        self.goal = Goal(
            limits=[
                replace(x, aimed_share=_AIMED_SHARE) if margin_pu is None else x for x in limits
            ],
            curtailment_price=scenario.design.curtailment_price,
            loss_price=keys.loss_price,
            max_curtailment=np.where(tunable, keys.max_curtailment, 1.0),
            margin_pu=margin_pu,
            operations=OperationLimits(period, self._fleet(self.today.curves)),
        )
        self.unseen = evidence.unseen_instants(period, keys.unseen_share)

    def candidates(self, tick: Callable[[], None]) -> list[Contender]:
        """The tuned settings, and then all that they are set beside. `tick` shows the progress."""
        self._announce("Designing a common curve.")
        self.tuner = tuner = Tuner(
            self.period,
            self._configs,
            self.groups >= 0,
            goal=self.goal,
            time_s=self.period.time_s[~self.unseen],
            network=True,
            tick=tick,
        )
        vars_only = tuner.common()
        trials = {"tuned": (common := tuner.with_volt_watt(vars_only))}
        if self.groups.max() > 0:
            self._announce(f"Designing {self.groups.max() + 1:,} curves.")
            best = tuner.with_volt_watt(tuner.split(vars_only, self.groups))
            if common is not vars_only and tuner.rank(common) < tuner.rank(best):
                best = tuner.split(common, self.groups)
            trials = {"tuned": best, "common": common}
        if self.scenario.uncertainty.stated:
            self.worlds = TuningWorlds(tuner, self.unseen, self._announce)
        trials = {name: self._hardened(name, trial) for name, trial in trials.items()}
        found = [self._verified(name, trial) for name, trial in trials.items()]
        found += self._baselines()
        today = next(one for one in found if one.name == self.in_force)
        found += self._on_new_network(found[0], today)
        if self.worlds:
            self.worlds.judge(found)
            if wider := self.worlds.wider(found[0]):
                verification = found[0].verification.model_copy(update={"independent": False})
                found[0] = self._designed("tuned", wider, verification)
                self.worlds.judge(found[:1])
        return found

    def _hardened(self, name: str, trial: Trial) -> Trial:
        return self.worlds.hardened(name, trial) if self.worlds else trial

    def _again(self, name: str, trial: Trial, more_pu: float = 0.0) -> Trial:
        """Design once more, on all days."""
        return self._hardened(name, self.tuner.again(trial, self.period.time_s, more_pu))

    def _baselines(self) -> Iterator[Contender]:
        """The settings that need no design, on the network as it is today."""
        lineariser, most = self.tuner.first.lineariser, self.scenario.tune.max_q_share
        for name, curves in self._plain.items():
            one = self._undesigned(name, curves, Variables(), lineariser)
            asked = max(abs(share) for curve in curves.values() for share in curve.q_share)
            one.allowed = round(asked, 3) <= round(most, 3) or name == self.in_force
            yield one
        if self.in_force == "current":
            yield self._undesigned("current", self.today.curves, Variables(), lineariser)

    def _on_new_network(self, tuned: Contender, today: Contender) -> Iterator[Contender]:
        """The network's tuned settings alone: with the DERs as they are today, and without vars.

        Like the design, it adds no tap operations to save vars, unless they have a price or a cap.
        """
        if tuned.variables.choices == self.tuner.unchanged.choices:
            return
        keys, fleets = self.scenario.tune, {"network": self.today.curves}
        free = keys.tap_price or keys.max_tap_operations is not None
        most = max(one.result.tap_operations.sum() for one in (tuned, today))
        if any(map(has_vars, self.today.curves.values())):
            fleets["network-none"] = self._plain["none"]
        for name, curves in fleets.items():
            one = self._undesigned(name, curves, of_the_network(tuned.variables), tuned.lineariser)
            if not tuned.verification.independent:  # these settings too have seen every day
                one.verification = tuned.verification
            if free or one.result.tap_operations.sum() <= most:
                yield one

    def _table(self, curves: Mapping[str, Curve]) -> dict[str, Curve]:
        """The rows of a settings table: the tunable DERs' `curves`, and those that others keep."""
        rows = {**curves, **self._kept}
        return {config.name: rows[config.name] for config in self._configs if config.name in rows}

    def _per_phase(self, curves: Mapping[str, Curve]) -> bool:
        return self.today.per_phase and curves is self.today.curves

    def _fleet(self, curves: Mapping[str, Curve]) -> list[InverterConfig]:
        configs = setup.fleet_with(self._configs, curves)[0]
        return [replace(c, balanced=False) for c in configs] if self._per_phase(curves) else configs

    def _undesigned(
        self, name: str, curves: Mapping[str, Curve], blocks: Variables, lineariser: Lineariser
    ) -> Contender:
        configs = self._fleet(curves)
        result = self._settle(configs, lineariser, keep_sensed=False)
        return Contender(
            name=name,
            curves=self._table(curves),
            configs=configs,
            variables=blocks,
            keys={"control.balanced": False} if self._per_phase(curves) else (),
            lineariser=lineariser,
            goal=self.goal,
            result=result,
            verification=self._verification(result),
            stable=is_stable(self.scenario, configs, lineariser.sensitivities.values()),
        )

    def _verified(self, name: str, trial: Trial) -> Contender:
        """A design over the whole period. If the unseen days fail it, it is made on all days."""
        whole = trial
        if self.unseen.any():
            configs = trial.variables.on_inverters(self._configs)
            whole = replace(trial, result=self._settle(configs, trial.lineariser))
        verification, fails = self._verification(whole.result), self.goal.failure_pu
        if not fails(trial.result) and (fails(whole.result) or verification.holds is False):
            if name == "tuned":
                self._announce("The unseen days break a limit. Designing again, on all days.")
            whole, verification.independent = self._again(name, whole), False
        return self._designed(name, whole, verification)

    def _designed(
        self, name: str, trial: Trial, verification: Verification, fastest: bool = False
    ) -> Contender:
        curves, stable = self.tuner.final_curves(trial, fastest)
        configs = self.tuner.fleet(trial, trial.variables.curves.groups, curves)
        ours = zip(configs, self.groups >= 0, strict=True)
        return Contender(
            name=name,
            curves=self._table({config.name: config.curve for config, on in ours if on}),
            configs=configs,
            variables=trial.variables,
            lineariser=trial.lineariser,
            goal=self.goal,
            result=trial.result,
            verification=verification,
            stable=stable,
            margin_pu=max(self.tuner.margins_pu),
        )

    def acting_sooner(self, one: Contender) -> Iterator[Contender]:
        """A design that responds faster, and then with ever wider margins, as far as they hold."""
        for more_pu in (0, *_MORE_MARGIN_PU):
            trial = Trial(one.variables, one.result, one.lineariser)
            trial = self._again(one.name, trial, more_pu) if more_pu else trial
            verification = one.verification.model_copy()
            verification.independent &= not more_pu
            sooner = self._designed(one.name, trial, verification, fastest=True)
            if sooner.curves != one.curves and sooner.stable and not sooner.excess_pu:
                sooner.worlds = one.worlds  # a response time changes no equilibrium
                if self.worlds and more_pu:
                    self.worlds.judge([sooner])
                yield (one := sooner)

    def _settle(
        self, configs: Sequence[InverterConfig], lineariser: Lineariser, keep_sensed: bool = True
    ) -> Evaluation:
        """The whole period in order, so that regulators meet each unseen day as they would."""
        return lineariser.period.evaluate(
            configs,
            self.goal.limits,
            self.period.time_s,
            keep_sensed=keep_sensed,
            losses=self.goal.loss_price > 0,
            apart=self.unseen if self.unseen.any() else None,
        )

    def _verification(self, whole: Evaluation) -> Verification:
        count = evidence.day_count(self.period.time_s[self.unseen])
        found = Verification(
            design_days=self.days - count,
            unseen_days=count,
            independent=count > 0,
            holds=None,
            worst_hour_violation_fraction=None,
            trips=None,
            mean_violation_fraction=None,
            risk_bound=None,
            confidence=evidence.CONFIDENCE,
        )
        if count:
            # Caps on totals, such as that on curtailment, stay those of the whole period.
            unseen = replace(whole, outcomes=whole.outcomes_apart)
            found.holds = not self.goal.failure_pu(unseen)
            found.worst_hour_violation_fraction = unseen.worst_hour_violation_fraction
            found.trips = int(whole.trips[self.unseen].sum())
            found.mean_violation_fraction = evidence.mean_risk(unseen.outcomes)
            found.risk_bound = evidence.mean_bound(found.mean_violation_fraction, count)
        return found

    def failures(self, one: Contender) -> Iterator[FailureRow]:
        """Where, when and why a candidate's equilibria break the limits."""
        if one.excess_pu:
            result = one.result
            if not result.sensed_pu.size:
                result = self._settle(one.configs, one.lineariser)
            yield from failure_rows(self.tuner, one.lineariser, result, one.configs)
