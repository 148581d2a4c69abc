"""A calibration as the rows of its tables, and as sentences on what it could not tell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...calibration import remainder
from ...calibration.corrections import phase_letters
from ...calibration.estimator import Estimate
from ...calibration.fits.impedances import Unknown
from ...calibration.observations import Observations
from ...calibration.validation import Misfits, SourceSeries, rms
from ...notes import Notes, listed
from ...recording.calibration import ImpedanceRow, OffLoadTapRow, PhaseRow, ResidualRow

_LARGE_FACTOR = 2.0
_UNEXPLAINED = 2.0  # times the meters' own error


def _known(value: float) -> float | None:
    return round(float(value), 6) if math.isfinite(value) else None


@dataclass(frozen=True)
class CalibrationFindings:
    """`biased` and `erratic` have an entry for each channel."""

    seen: Observations
    found: Estimate
    source: SourceSeries
    misfits: Misfits
    biased: np.ndarray
    erratic: np.ndarray

    @property
    def trusted(self) -> np.ndarray:
        return ~(self.biased | self.erratic)

    @property
    def meter_error_pu(self) -> float:
        """The noise of the median meter, with the usual steady error. It may hold some misfit."""
        noise_pu = np.nanmedian(self.found.noise.noise_pu)
        return float(np.hypot(noise_pu, 1.48 * np.median(np.abs(self.found.steady.own_pu))))

    def phases(self) -> Iterator[PhaseRow]:
        structure, metered = self.seen.structure, self.seen.powers.metered
        loads, ders = structure.feeder.injections.loads, structure.feeder.ders
        for index, chances in enumerate(remainder.phase_chances(self.found)):
            own, option = (
                structure.connections[index],
                self.found.trial.corrections.phases.get(index, 0),
            )
            read = own.is_read(metered)
            customers = [(f"load.{loads[i].name}", loads[i].bus) for i in own.loads]
            for name, bus in customers if own.element else [(ders[own.ders[0]].name, own.bus)]:
                yield PhaseRow(
                    name,
                    bus,
                    moves_with=own.element if own.is_branch else "",
                    model_phase=phase_letters(structure, own, 0),
                    phase=phase_letters(structure, own, option),
                    probability=round(float(chances[option]), 4),
                    status="corrected"
                    if option
                    else (
                        "confirmed"
                        if chances[0] > remainder.SURE
                        else "unsure"
                        if read
                        else "no meter"
                    ),
                )

    def impedances(self) -> Iterator[ImpedanceRow]:
        fit, factors = self.found.impedances, self.found.trial.corrections.factors
        for index, section in enumerate(self.seen.structure.sections):
            low, high = (
                _known(np.exp(fit.mean[index] + n * fit.deviation[index])) for n in (-2, 2)
            )
            row = ImpedanceRow("", index + 1, factors.get(index, 1.0), low, high, "too little load")
            if index in factors:
                row = row._replace(status="corrected" if fit.free[index] else "with all lines")
            elif fit.identified[index]:
                row = row._replace(status="kept")
            yield from (row._replace(element=name) for name in section.branches)
        for name in self.seen.structure.unseen:
            yield ImpedanceRow(name, None, 1.0, None, None, "no meter beyond")

    def taps(self) -> Iterator[OffLoadTapRow]:
        made = self.found.trial.corrections.taps
        for index, (given, own) in enumerate(
            zip(self.seen.structure.taps, self.found.taps, strict=True)
        ):
            tap = made.get(index, given.limits.tap)
            row = OffLoadTapRow(
                given.transformer,
                given.winding,
                model_tap=given.limits.tap,
                tap=tap,
                estimate=_known(own.estimate),
                deviation=_known(own.deviation),
                meters=own.meters,
                status="corrected",
            )
            if row.estimate is None:
                row = row._replace(status="as the source" if own.meters else "no meter beyond")
            elif index not in made:
                near = (
                    abs(own.estimate - tap) + 2 * own.deviation
                    < max(given.limits.step, 0.0125) * 0.8
                )
                row = row._replace(status="confirmed" if near else "unsure")
            yield row

    def residuals(self) -> Iterator[ResidualRow]:
        loads, found = self.seen.structure.feeder.injections.loads, self.found
        before_pu, after_pu = rms(self.misfits.before, 0), rms(self.misfits.after, 0)
        readings = np.isfinite(self.seen.v_pu).sum(0)
        for index, channel in enumerate(self.seen.structure.channels):
            yield ResidualRow(
                channel.name,
                f"load.{loads[channel.load].name}",
                int(readings[index]),
                noise_pu=round(float(found.noise.noise_pu[index]), 6),
                offset_pu=round(float(found.steady.own_pu[index]), 6),
                before_pu=_known(before_pu[index]),
                after_pu=_known(after_pu[index]),
                status="erratic"
                if self.erratic[index]
                else "biased"
                if self.biased[index]
                else "used",
            )

    def cannot_tell(self) -> Iterator[str]:
        """The limits of these readings, each with the elements that it touches."""
        structure, powers = self.seen.structure, self.seen.powers
        if not self.source.visible:
            yield (
                "The source's real voltage, as every meter is behind a regulator. The estimate is "
                "the source that would give the same voltages with the taps held."
            )
        taps, phases, impedances = list(self.taps()), list(self.phases()), list(self.impedances())

        def named(rows: list, status: str, noun: str) -> str:
            names = [row.element.split(".", 1)[-1] for row in rows if row.status == status]
            return listed(names, noun=noun) if names else ""

        if names := named(taps, "as the source", "transformer"):
            yield (
                f"Whether the tap of {names} or the source is off, as it feeds every meter. "
                "The tap is kept, and the source takes up any error in it."
            )
        yield (
            "Whether the source is off, or all meters read high or low together, or most "
            "transformers have the same wrong tap. Each would be put down to the source."
        )
        if lone := [r.element for r in taps if r.status == "corrected" and r.meters == 1]:
            yield f"Whether {listed(lone)} has another tap or a biased meter, as it has only one."
        if names := named(taps, "no meter beyond", "transformer"):
            yield f"The tap and impedance of {names}, with no voltage read beyond."
        if names := named(taps, "unsure", "transformer"):
            yield f"The tap of {names}, whose meters are too few or do not agree."
        if names := named(phases, "no meter", "customer"):
            yield f"The phase of {names} with no meter."
        if names := named(phases, "unsure", "customer"):
            yield (
                f"The phase of {names}: the phases are too much alike there, or something else "
                "that the model has wrong could explain the readings. They stay as they are."
            )
        if runs := [section for section in structure.sections if len(section.branches) > 1]:
            lines = sum(len(run.branches) for run in runs)
            yield (
                f"Which of several lines in series is off: {lines:,} lines form {len(runs):,} "
                "run(s) with no load or meter on the way, and only each sum shows."
            )
        if names := named(impedances, "no meter beyond", "line"):
            yield f"The length of {names} with no voltage read beyond. They are left as they are."
        weak = [r.element for r in impedances if r.status in ("too little load", "with all lines")]
        if weak:
            yield (
                f"The impedance of {listed(weak, noun='element')}, whose drop is too small, or "
                "looks the same as a move of the source or of a regulator."
            )
        yield "Whether a length or a conductor is wrong. Resistance and reactance get one factor."
        loads = structure.feeder.injections.loads
        if unmetered := [loads[i].name for i in np.flatnonzero(~powers.metered)]:
            yield (
                f"The power of {listed(unmetered, noun='load')} with no meter. The fit allows for "
                "it, but it stays in the error."
            )
        yield "Load that the model lacks. It would pass for a higher impedance or a lower source."
        if count := int((powers.metered & ~powers.metered_vars).sum()):
            yield (
                f"The vars of {count:,} metered load(s). They keep the model's power factor, and "
                "the impedances' ranges allow for another one."
            )
        if powers.with_pv:
            yield "The DERs' vars, which are taken to have been zero."

    def add_notes(self, notes: Notes) -> None:
        """What the readings show, but no script corrects."""
        found, rows = self.found, list(self.residuals())
        if biased := [f"{r.name} ({r.offset_pu:+.3f} pu)" for r in rows if r.status == "biased"]:
            notes.change(
                "data",
                f"{listed(biased, noun='meter')} have an offset that the model cannot explain. "
                "Only their variation is used. Check them, and the connections there.",
            )
        if erratic := [row.name for row in rows if row.status == "erratic"]:
            notes.warn(
                "data",
                f"{listed(erratic, noun='meter')} fit far worse than the others, and count for "
                "little. Check that each is on this feeder, at its load, and has the right clock.",
            )
        factors, sections = found.trial.corrections.factors, self.seen.structure.sections
        large = [i for i, x in factors.items() if not 1 / _LARGE_FACTOR < x < _LARGE_FACTOR]
        if large:
            notes.warn(
                "model",
                f"The impedance of {listed([sections[i].branches[0] for i in large])} is more than "
                "doubled or halved. Look there for a wrong conductor, a bad joint, a switch in "
                "another state, or a meter with a wrong multiplier.",
            )
        if 3 * len(found.trial.corrections.phases) > max(len(found.likelihoods), 9):
            notes.warn(
                "model",
                "Over a third of the phases are changed. Readings show which customers share a "
                "phase, but only the model's other phases say which is called A.",
            )
        if abs(share := found.linear.overdrawn()) > 0.02:
            notes.warn(
                "model",
                "The fit has each load draw what its meter read. In a study, the loads' own models "
                f"make that {share:+.0%} at these voltages, which is added to uncertainty."
                "impedance_common. To draw the readings, give them model=1 vminpu=0.7 vmaxpu=1.3.",
            )
        after_pu, own_pu = float(rms(self.misfits.after[:, self.trusted])), self.meter_error_pu
        if after_pu > _UNEXPLAINED * own_pu and self.seen.powers.metered.all():
            notes.warn(
                "model",
                f"The error that is left, {after_pu:.4f} pu, is well above the {own_pu:.4f} pu of "
                "the meters. Something else differs, which the uncertainty does not hold: look for "
                "a switch in another state, and for load or PV that the model lacks.",
            )
        if not found.settled:
            notes.warn("model", "The fit had not come to rest when it ended. Give more days.")
        if unbalance_pu := remainder.unbalance_pu(found):
            notes.info(
                "model",
                f"The phases differ by up to {unbalance_pu:.4f} pu from their mean, as under an "
                "unbalanced source. That is not corrected, and is part of uncertainty.source_pu.",
            )
        self._note_fitted_only(notes)

    def _note_fitted_only(self, notes: Notes) -> None:
        fit, kinds, structure = self.found.impedances, self.found.kinds, self.seen.structure
        clear = np.abs(fit.mean) > np.maximum(4 * fit.deviation, 0.05)
        if clear[kind := kinds == Unknown.POWER_FACTOR].any():
            notes.warn(
                "data",
                f"The voltages suggest that the loads draw {fit.mean[kind][0]:+.2f} kvar per kW "
                "beyond the model's power factors. That is not corrected, and stays in the "
                "error. Give the meters' kvarh, or change the power factors.",
            )
        if clear[kind := kinds == Unknown.UNMETERED].any():
            notes.warn(
                "data",
                f"The voltages suggest that loads with no meter draw {fit.mean[kind][0]:+.0%} of "
                "their usual share beyond what the scenario gives them. That stays in the error.",
            )
        ends = np.array(structure.shared_ends, int)[
            (clear & (fit.mean > 0))[kinds == Unknown.SERVICE]
        ]
        if ends.size:
            notes.info(
                "model",
                f"{listed([structure.channels[i].name for i in ends], noun='meter')} drop more "
                "under their own load than their buses do, as behind a service cable that the "
                "model lacks. That is not corrected, and stays in the error.",
            )
