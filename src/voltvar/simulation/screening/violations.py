"""Whether a run has violations without control that vars can correct, and if not, what to do."""

from collections.abc import Iterator

import numpy as np

from ...clock import DAY_S, floor_to, format_clock
from ...closed_loop.stability.nyquist import curve_warnings
from ...control.settings.choice import runs_papers_law
from ...errors import RunError
from ...feeder import QUICK_SHARE, Feeder, too_large
from ...notes import Note, Notes, Severity
from ..study import Study
from .correction import GainSweep, excess_with_all_vars
from .voltages import Voltages, VoltageScan, hour_of, past_limits_pu

_PERIOD_INSTANTS = 8
_MOST_SWEPT_PHASES = 1000
_LINEAR_ERROR_PU = 5e-4
_SOURCE_MARGIN_PU = 0.01


def screen_run(study: Study, time_s: np.ndarray, notes: Notes) -> tuple[float, float]:
    """Solve and audit a run without control, on the study's own feeder, and warn of what it shows.

    Parameters
    ----------
    study
        The study.
    time_s
        The instants to solve, rising, in seconds.
    notes
        Takes the warnings. Those of the voltages go before all that it holds.

    Returns
    -------
    tuple of float
        The lowest and the highest voltage, in pu.

    Raises
    ------
    InputError
        If an instant has no power flow, or fails its audit.
    """
    scenario, worst = study.scenario, (-np.inf, study.scenario.timeline.start_s)
    v_min_pu, v_max_pu, sunny, scan = np.inf, -np.inf, False, VoltageScan(study)
    uncorrectable: dict[str, tuple[float, str]] = {}
    for number, block in enumerate(scan.with_switching(time_s)):
        _audit(scan, block)
        if not number:
            for text in curve_warnings(scenario, study.feeder, study.inverters):
                notes.warn("control", text)
        v_min_pu, v_max_pu = min(v_min_pu, block.v_pu.min()), max(v_max_pu, block.v_pu.max())
        worst = max(worst, (block.excess_pu.max(), float(block.time_s[block.worst])))
        sunny |= bool(block.samples.p_kw.any())
        if block.excess_pu.max() > 0 and not too_large(study.feeder):
            for side, left_pu, text in _uncorrectable(scan, block):
                if left_pu > uncorrectable.get(side, (0.0, ""))[0]:
                    uncorrectable[side] = left_pu, text
    why = _why_nothing_to_show(study, (v_min_pu, v_max_pu), worst[1], sunny)
    texts = [why, *(text for _, text in uncorrectable.values())]
    notes[:0] = [Note("run", text, Severity.WARNING) for text in texts if text]
    if not sunny:
        notes.warn("data", "The PV gives nothing during this run.")
    notes += scan.sampler.flow.notes
    return float(v_min_pu), float(v_max_pu)


def _audit(scan: VoltageScan, block: Voltages) -> None:
    """Solve and audit in OpenDSS an instant that has no power flow, or else the highest."""
    study, instant = scan.study, int(block.v_pu.max(0).argmax())
    try:
        scan.sampler.flow.solve_case(block.samples.row(instant))
        study.feeder.audit()
        if np.isnan(block.v_pu).any():
            raise RunError("the power flow did not converge.")
    except RunError as error:
        raise study.scenario.refusal(
            "profiles", f"at {format_clock(round(block.time_s[instant]))} without control, {error}"
        ) from None


def _uncorrectable(scan: VoltageScan, block: Voltages) -> Iterator[tuple[str, float, str]]:
    """Each side on which all vars together leave a violation, its size in pu, and a warning."""
    study, network = scan.study, scan.sampler.network(block.samples, "ac", with_p=False)
    sides = excess_with_all_vars(network, study.scenario.limits, block.v_pu)
    for side, left_pu in zip(("above", "below"), sides, strict=True):
        if count := int((left_pu.max(1) > 0).sum()):
            instant, row = np.unravel_index(left_pu.T.argmax(), left_pu.T.shape)
            text = (
                f"{count} voltage(s) go {side} the limit by more than all the DERs' vars can mend. "
                f"The worst is {_point_name(study.feeder, row)}, {block.v_pu[row, instant]:.4f} pu "
                f"at {format_clock(round(block.time_s[instant]))}. Look at feeder.source_pu, "
                "feeder.taps and feeder.controls, or list the bus in limits.except_buses."
            )
            yield side, left_pu.max(), text


def _point_name(feeder: Feeder, row: int | np.integer) -> str:
    return feeder.network.points[np.flatnonzero(feeder.topology.judged)[row]].name


def _why_nothing_to_show(
    study: Study, range_pu: tuple[float, float], worst_s: float, sunny: bool
) -> str | None:
    """A sentence with the key to change. None if there is a violation that vars can correct.

    `range_pu` is the run's lowest and highest voltage without control, and `worst_s` the time of
    the one that is nearest to a limit or furthest past it. `sunny` says whether the PV gives
    anything at any time of the run.
    """
    scenario, feeder, limits = study.scenario, study.feeder, study.scenario.limits
    if scenario.switching:
        return None  # it has a purpose of its own
    scan, period_s = VoltageScan(study), scenario.design.period
    if limits.v_min_pu <= range_pu[0] and range_pu[1] <= limits.v_max_pu:
        return _nothing_to_control(scan, sunny, range_pu)
    first_s = max(floor_to(worst_s, period_s), scenario.timeline.start_s)
    end_s = min(floor_to(worst_s, period_s) + period_s, scenario.timeline.end_s)
    run = scan.at(
        np.sort([worst_s, *np.linspace(first_s, end_s, _PERIOD_INSTANTS, endpoint=False)])
    )
    if (
        scenario.time.duration > DAY_S  # one hour that cannot be met does not spoil a long study
        or np.isinf(run.excess_pu).any()
        or too_large(feeder, QUICK_SHARE)
    ):
        return None
    network = scan.sampler.network(run.samples, "ac", with_p=False)
    left_pu = excess_with_all_vars(network, limits, run.v_pu).max(0)
    if left_pu.max() > 0:
        row, instant = np.unravel_index(left_pu.argmax(), left_pu.shape)
        return f"All of the DERs' vars cannot {_violation(scan, run, int(row), int(instant))}"
    # The linear model of the law knows nothing of DERs on other laws, or of Volt/Watt.
    alone = runs_papers_law(scenario) and not feeder.ders.columns.has("law", "preset")
    volt_watt = any(inverter.curve.volt_watt for inverter in study.inverters)
    if not alone or volt_watt or len(network.q_max) > _MOST_SWEPT_PHASES:
        return None
    if GainSweep(network, limits).least_excess_pu(run, slice(None)) > _LINEAR_ERROR_PU:
        row = past_limits_pu(limits, run.v_pu[:, run.worst]).argmax()
        return f"No gain of this law can {_violation(scan, run, int(row), run.worst)}"
    return None


def _violation(scan: VoltageScan, run: Voltages, row: int, instant: int) -> str:
    """The end of a sentence on a violation that stays, with its likely cause and the cure."""
    scenario, feeder = scan.study.scenario, scan.study.feeder
    v_pu, name, limits = run.v_pu[row, instant], _point_name(feeder, row), scenario.limits
    over = v_pu > 1
    no_pv_pu = scan.at(run.time_s[[instant]], pv_factor=0).v_pu[row, 0]
    if over and feeder.injections.source_pu > limits.v_max_pu - _SOURCE_MARGIN_PU:
        cure = f"the source is at {feeder.injections.source_pu:g} pu, so lower feeder.source_pu"
    elif over and feeder.network.controls.names and scenario.feeder.controls == "held":
        cure = 'the regulators and capacitors are held, so set feeder.controls = "acting"'
    elif limits.v_min_pu <= no_pv_pu <= limits.v_max_pu:
        key = _size_key(scan.study)
        cure = f"lower {key}" if key else "set curve.volt_watt = true to curtail it"
        cure = f"the PV causes it, so {cure}"
    else:
        bus = name.partition(".")[0]
        change = "feeder.taps" if feeder.network.controls.names else "feeder.source_pu"
        cure = (
            f"it is there without PV too, so change {change} or add '{bus}' to limits.except_buses"
        )
    return (
        f"bring {name} inside the limits from {v_pu:.4f} pu at "
        f"{format_clock(round(run.time_s[instant]))}: {cure}."
    )


def _nothing_to_control(scan: VoltageScan, sunny: bool, range_pu: tuple[float, float]) -> str:
    scenario = scan.study.scenario
    start = (
        f"There is nothing to control, as the voltages stay from {range_pu[0]:.3f} to "
        f"{range_pu[1]:.3f} pu by themselves"
    )
    day = int(scenario.time.start // DAY_S)
    if scenario.time.duration < DAY_S and scan.hours_s(day).size:
        whole = scan.day(day)
        if whole.excess_pu.max() > 0:
            hour = hour_of(whole.time_s[whole.worst])
            return f'{start}: set time.start = "{hour}", when they do not.'
    if not sunny:
        return f"{start}: the PV gives nothing, so change profiles.pv or time.start."
    if key := _size_key(scan.study):
        return f"{start}: raise {key}."
    return f'{start}: add PV with ders.rule = "loads".'


def _size_key(study: Study) -> str | None:
    """The key that sizes the PV, or None if the placement rule placed none."""
    key = "ders.sizes_kva" if study.scenario.ders.sizes_kva else "ders.penetration"
    return key if any(der.origin == "rule" for der in study.feeder.ders) else None
