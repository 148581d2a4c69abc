"""`voltvar calibrate`: correct a feeder's model from its meters, and say what stays uncertain."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.result import Result
from ..calibration.estimator import estimate
from ..calibration.observations import Observations, observe
from ..calibration.validation import follow_source, misfits, rms, source_use, suspect_meters
from ..clock import DAY_S
from ..feeder import Feeder
from ..notes import Notes, listed
from ..profiles.build import make_profiles
from ..profiles.voltages import meter_voltages
from ..recording import folder as files
from ..recording.calibration import CalibrationSummary, SourceFound, UnseenError
from ..scenario import Overrides, Scenario, as_assignments, input_paths, load_scenario
from .calibrating import products
from .calibrating.findings import CalibrationFindings
from .runs import quiet

_WORSE_AS_WRITTEN = 1.5
_DEADBAND_PU = 0.007  # a regulator with the right settings may still be a step from the real one


def calibrate(
    scenario: str | Path,
    out: str | Path,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    announce: Callable[[str], None] = quiet,
) -> Result:
    """Correct the feeder's model from its meters' power and voltage.

    It estimates the source's voltage over time, the phase of each single-phase customer, the
    impedances that the readings can identify, and off-load taps. It uses the days that both
    `profiles.load` and `measurements.voltage` cover, whatever the scenario's run is, and keeps the
    last of them to measure the error on. The scenario and its files are only read.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder, which must be new or empty. It gets edits.dss, source.csv,
        uncertainty.toml, a scenario.toml that has all three, and a report.
    overrides
        Scenario keys to change, as {"calibrate.holdout": 0.5} or ["calibrate.holdout=0.5"].
    overwrite
        Replace an earlier result in `out`. Other files are never replaced.
    announce
        Called with a line of text at each round of the fit.

    Returns
    -------
    Result
        Its `summary["error"]` has the errors on the unseen days in pu, and `summary["cannot_tell"]`
        the limits of these readings. Its tables are "phases", "impedances", "offload_taps",
        "residuals" and "source_estimate".

    Raises
    ------
    InputError
        For bad input, and for readings from which nothing can be learnt.
    RunError
        If the work fails.
    """
    given, notes = load_scenario(scenario, as_assignments(overrides)), Notes()
    past = _as_measured(given, notes)
    seen = _observe(past, notes)
    inputs = [Path(scenario), *seen.structure.feeder.files, *input_paths(given)]
    with files.filling(Path(out), overwrite, inputs) as folder:
        seen, found = estimate(past, seen, announce, notes)
        source, (biased, erratic) = follow_source(seen, found), suspect_meters(seen, found)
        left = misfits(past, seen, found, source, ~(biased | erratic))
        _write(
            folder, given, CalibrationFindings(seen, found, source, left, biased, erratic), notes
        )
    if given.output.report:
        from ..analysis.report import write_report

        write_report([folder], None, (), ())
    return Result(folder)


def _as_measured(scenario: Scenario, notes: Notes) -> Scenario:
    """The scenario as a record of the past, without what it only supposes."""
    keys = scenario.profiles
    if not scenario.measurements.voltage:
        raise scenario.refusal(
            "measurements.voltage", "calibrate needs the meters' voltages. Name their file here."
        )
    if not keys.is_file("load") and keys.load != "feeder":
        raise scenario.refusal(
            "profiles.load", "calibrate needs the meters' power. Name its file here."
        )
    if scenario.feeder.design_path:
        raise scenario.refusal(
            "feeder.design_path", "calibrate corrects one model. Name that as feeder.path alone."
        )
    supposed = {"profiles.load_scale": keys.load_scale != 1, "[[switching]]": scenario.switching}
    if unused := [key for key, stated in supposed.items() if stated]:
        notes.change(
            "data",
            f"The fit does not use {listed(unused)}: it takes the readings as they are, on the "
            "feeder as the model has it switched. The written scenario keeps that.",
        )
    measured_pv = keys.is_file("pv") or keys.pv == "feeder"
    changes = {
        "profiles": keys.model_copy(
            update={"load_scale": 1.0, "pv": keys.pv if measured_pv else 0.0}
        ),
        # An interpolated power is no reading.
        "files": scenario.files.model_copy(update={"max_gap": 0.0, "fill_gaps": 0.0}),
    }
    return scenario.for_designer().model_copy(update=changes)


def _observe(scenario: Scenario, notes: Notes) -> Observations:
    feeder = Feeder(scenario)
    notes += feeder.notes
    profiles = make_profiles(scenario, feeder, notes, cover=False)
    names = [load.name for load in feeder.injections.loads]
    found = meter_voltages(scenario, "measurements.voltage", names, profiles.clock, notes)
    built = [der.name for der in feeder.ders if der.origin != "rule"]
    if built and not isinstance(scenario.profiles.pv, str):
        notes.warn(
            "ders",
            f"profiles.pv is not measured, so {listed(built, noun='DER')} give nothing in the fit. "
            "That is right if the loads' readings are net of them. If not, give their output.",
        )
    return observe(scenario, feeder, profiles, found, notes)


def _write(folder: Path, scenario: Scenario, findings: CalibrationFindings, notes: Notes) -> None:
    seen, source, left = findings.seen, findings.source, findings.misfits
    use = source_use(scenario, seen, source)
    products.note_source_use(scenario, use, notes)
    keys = products.left_uncertain(scenario, findings, use)
    products.write_source(folder, scenario, findings)
    products.write_uncertainty(folder, scenario, findings, keys, use)
    products.write_calibrated(folder, scenario, findings, keys, use)

    tables: dict[str, list[Any]] = {
        "phases": list(findings.phases()),
        "impedances": list(findings.impedances()),
        "offload_taps": list(findings.taps()),
        "residuals": list(findings.residuals()),
    }
    for name, rows in tables.items():
        files.append_rows(folder, name, rows)
    trusted = findings.trusted
    worst = int(np.nan_to_num(rms(left.before, 0) * trusted).argmax())
    read_pu = seen.v_pu[seen.unseen, worst]
    files.append_columns(
        folder,
        "source_estimate",
        time_s=seen.middle_s,
        v_pu=source.v_pu.round(6),
        deviation_pu=source.deviation_pu.round(6),
        model_pu=source.given_pu.round(6),
    )
    files.append_columns(
        folder,
        "worst_meter",
        time_s=seen.middle_s[seen.unseen],
        read_pu=read_pu.round(6),
        before_pu=(read_pu - left.before[:, worst]).round(6),
        after_pu=(read_pu - left.after[:, worst]).round(6),
    )

    def error(channels: np.ndarray | slice) -> UnseenError:
        return UnseenError(**{f"{k}_pu": float(rms(v[:, channels])) for k, v in vars(left).items()})

    def days(rows: np.ndarray) -> int:
        return len(np.unique(seen.middle_s[rows] // DAY_S))

    feeder, profiles = seen.structure.feeder, seen.powers.profiles
    devices = " and the regulators and capacitors are" if feeder.network.controls.names else " is"
    counts = {name: dict(Counter(row.status for row in rows)) for name, rows in tables.items()}
    summary = CalibrationSummary(
        status="complete",
        name=scenario.name,
        engine="calibrate",
        pv_profile=profiles.pv.origin if seen.powers.with_pv else "none",
        load_profile=profiles.load.origin,
        date=profiles.date.isoformat() if profiles.date else None,
        step_s=seen.step_s,
        loads=len(feeder.injections.loads),
        loads_with_power=int(seen.powers.metered.sum()),
        loads_with_voltage=len({channel.load for channel in seen.structure.channels}),
        fitted_days=days(seen.fitted),
        unseen_days=days(seen.unseen),
        unseen_from_s=seen.middle_s[seen.unseen[0]] - seen.step_s / 2,
        unseen_readings=int(np.isfinite(left.after[:, trusted]).sum()),
        estimated_anew=f"the source{devices}",
        error=error(trusted),
        error_of_all_meters=error(slice(None)),
        meter_error_pu=findings.meter_error_pu,
        suspect_meters=int((~trusted).sum()),
        worst_meter=seen.structure.channels[worst].name,
        source=SourceFound(
            mean_pu=np.nanmean(source.v_pu),
            min_pu=np.nanmin(source.v_pu),
            max_pu=np.nanmax(source.v_pu),
            model_pu=np.nanmean(source.given_pu),
            visible=source.visible,
            used_as=use,
        ),
        phases=counts["phases"],
        impedances=counts["impedances"],
        taps=counts["offload_taps"],
        uncertainty=keys,
        cannot_tell=list(findings.cannot_tell()),
    )
    findings.add_notes(notes)
    _note_devices(scenario, feeder, summary.error, notes)
    summary.set_notes(notes + findings.found.trial.flow.notes)
    files.write_summary(folder, summary)


def _note_devices(scenario: Scenario, feeder: Feeder, error: UnseenError, notes: Notes) -> None:
    held = scenario.feeder.controls == "held"
    allowed_pu = max(_WORSE_AS_WRITTEN * error.after_pu, 0 if held else _DEADBAND_PU)
    if feeder.network.controls.names and error.as_written_pu > allowed_pu:
        cure = 'Set feeder.controls = "acting", and check' if held else "Check"
        notes.warn(
            "model",
            "The real regulators or capacitors were not where the scenario puts them, which is not "
            f"corrected, and is not in the uncertainty. {cure} their settings.",
        )
