"""Why a study has nothing to show, in one sentence with the key to change."""

import numpy as np

from ..clock import DAY_S, floor_to, format_clock
from ..control.settings.choice import runs_papers_law
from ..feeder.sensitivity import QUICK_SHARE, too_large
from ..simulation.study import Study
from .survey import Survey, Voltages, hour_of

_INSTANTS = 8
_MOST_MODES = 1000
_DOUBT_PU = 5e-4  # of the linear model
_SOURCE_ROOM_PU = 0.01


def why_not_useful(study: Study, range_pu: tuple[float, float], worst_s: float) -> str | None:
    """None if the run has a violation without control, and vars can mend it.

    `range_pu` is the run's lowest and highest voltage without control, and `worst_s` the time of
    the one that is nearest to a limit or furthest past it. The study's feeder is solved on.
    """
    scenario, feeder, limits = study.scenario, study.feeder, study.scenario.limits
    if scenario.switching:
        return None  # it has a purpose of its own
    survey, period_s = Survey(study), scenario.design.period
    first_s = max(floor_to(worst_s, period_s), scenario.timeline.start_s)
    end_s = min(floor_to(worst_s, period_s) + period_s, scenario.timeline.end_s)
    run = survey.at(np.sort([worst_s, *np.linspace(first_s, end_s, _INSTANTS, endpoint=False)]))
    if limits.v_min_pu <= range_pu[0] and range_pu[1] <= limits.v_max_pu:
        return _nothing_to_control(survey, run, range_pu)
    if scenario.time.duration > DAY_S:
        return None  # one hour that cannot be met does not spoil a long study
    if np.isinf(run.excess_pu).any() or too_large(feeder, QUICK_SHARE):
        return None
    network = survey.linear_model(run)
    reach_pu = np.abs(network.x_rows) @ np.maximum(network.q_max, -network.q_min)
    left_pu = np.maximum(run.v_pu - limits.v_max_pu, limits.v_min_pu - run.v_pu) - reach_pu[:, None]
    if left_pu.max() > 0:
        row, instant = np.unravel_index(left_pu.argmax(), left_pu.shape)
        return _cannot_mend(survey, run, int(row), int(instant), "All of the DERs' vars cannot")
    # The linear model of the law knows nothing of DERs on other laws, or of Volt/Watt.
    alone = runs_papers_law(scenario) and not feeder.ders.columns.has("law", "preset")
    volt_watt = any(inverter.curve.volt_watt for inverter in study.inverters)
    plain = alone and not volt_watt and len(network.q_max) <= _MOST_MODES
    if plain and survey.left_by_law(network, run, np.arange(len(run.time_s))) > _DOUBT_PU:
        v_pu = run.v_pu[:, run.worst]
        row = np.maximum(v_pu - limits.v_max_pu, limits.v_min_pu - v_pu).argmax()
        return _cannot_mend(survey, run, int(row), run.worst, "No gain of this law can")
    return None


def _cannot_mend(survey: Survey, run: Voltages, row: int, instant: int, subject: str) -> str:
    scenario, feeder = survey.study.scenario, survey.study.feeder
    v_pu, limits = run.v_pu[row, instant], scenario.limits
    over = v_pu > 1
    dark_pu = survey.at(run.time_s[[instant]], pv_factor=0).v_pu[row, 0]
    placed = any(der.origin == "rule" for der in feeder.ders)
    size_key = "ders.sizes_kva" if scenario.ders.sizes_kva else "ders.penetration"
    if over and feeder.injections.source_pu > limits.v_max_pu - _SOURCE_ROOM_PU:
        cure = f"the source is at {feeder.injections.source_pu:g} pu, so lower feeder.source_pu"
    elif over and feeder.network.controls.names and scenario.feeder.controls == "held":
        cure = 'the regulators and capacitors are held, so set feeder.controls = "acting"'
    elif limits.v_min_pu <= dark_pu <= limits.v_max_pu:
        cure = f"lower {size_key}" if placed else "set curve.volt_watt = true to curtail it"
        cure = f"the PV causes it, so {cure}"
    else:
        bus = survey.point_name(row).partition(".")[0]
        change = "feeder.taps" if feeder.network.controls.names else "feeder.source_pu"
        cure = (
            f"it is there without PV too, so change {change} or add '{bus}' to limits.except_buses"
        )
    return (
        f"{subject} bring {survey.point_name(row)} inside the limits from {v_pu:.4f} pu at "
        f"{format_clock(round(run.time_s[instant]))}: {cure}."
    )


def _nothing_to_control(survey: Survey, run: Voltages, range_pu: tuple[float, float]) -> str:
    scenario, feeder = survey.study.scenario, survey.study.feeder
    start = (
        f"There is nothing to control, as the voltages stay from {range_pu[0]:.3f} to "
        f"{range_pu[1]:.3f} pu by themselves"
    )
    day = int(scenario.time.start // DAY_S)
    if scenario.time.duration < DAY_S and survey.hours_s(day).size:
        whole = survey.day(day)
        if whole.excess_pu.max() > 0:
            hour = hour_of(whole.time_s[whole.worst])
            return f'{start}: set time.start = "{hour}", when they do not.'
    if not run.samples.available_kw.any():
        return f"{start}: the PV gives nothing, so change profiles.pv or time.start."
    if not any(der.origin == "rule" for der in feeder.ders):
        return f'{start}: add PV with ders.rule = "loads".'
    return f"{start}: raise {'ders.sizes_kva' if scenario.ders.sizes_kva else 'ders.penetration'}."
