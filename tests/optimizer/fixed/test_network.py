"""Regulators, capacitors and taps in `tune`, against plain OpenDSS and a search by brute force."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from support import SMALL_FEEDER, study_of, write_scenario
from workflows.test_tune import in_process, tuned  # noqa: F401

import voltvar
from voltvar.analysis.runs import comparable, find_runs
from voltvar.control import Curve
from voltvar.errors import InputError
from voltvar.notes import Notes
from voltvar.optimizer.fixed.blocks import ControlSettings, OffLoadTaps, Variables, check_network
from voltvar.optimizer.fixed.blocks.sample import LinearSample, Sample, sample_instants
from voltvar.optimizer.fixed.goal import Goal, OperationLimits
from voltvar.optimizer.fixed.period import Period
from voltvar.optimizer.fixed.tuner import Tuner
from voltvar.optimizer.robust.design import RobustDesign

HOURS = np.arange(1, 97) / 4
LOAD = 0.55 + 0.4 * np.cos((HOURS - 19) * np.pi / 12) + 0.05 * np.sin(7 * HOURS)
SUN = np.maximum(np.cos((HOURS - 12) * np.pi / 12), 0) * (0.85 + 0.15 * np.cos(9 * HOURS))
PHASES = "".join(
    f"New Transformer.r{n} phases=1 buses=[a.{n} b.{n}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1\n"
    f"New RegControl.r{n} transformer=r{n} winding=2 vreg={{vreg}} band=1.5 ptratio=60 {{more}}\n"
    for n in (1, 2, 3)
)
FEEDER = f"""\
New Circuit.long bus1=head basekv=12.47 pu=1.02
New LoadShape.load npts=96 interval=0.25 mult={LOAD.round(4).tolist()}
New LoadShape.sun npts=96 interval=0.25 mult={SUN.round(4).tolist()}
New Line.one bus1=head bus2=a length=6 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
{PHASES}New Line.two bus1=b bus2=c length=5 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
New Load.c bus1=c kv=12.47 kw=2000 pf=0.95 daily=load vmaxpu=1.2 vminpu=0.8
New PVSystem.pv bus1=c kv=12.47 kva=3000 pmpp=2700 daily=sun %cutin=0 %cutout=0 vmaxpu=1.2
New Capacitor.bank bus1=c kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=line.two type=kvar on=400 off=-50
Set VoltageBases=[12.47]
CalcVoltageBases
"""
KEYS = {
    "ders": {"rule": "none"},
    "feeder__controls": "acting",
    "profiles": {"load": "feeder", "pv": "feeder"},
    "control__law": "none",
    "protection__enabled": False,
    "tune__regulators": True,
}


def feeder(vreg=125, more=""):
    return FEEDER.format(vreg=vreg, more=more)


def plain_day(*scripts):
    """The highest and the lowest voltage and the tap operations, in OpenDSS's daily mode."""
    dss, v_pu, taps = opendssdirect.NewContext(), [], []
    for script in scripts:
        dss(f'Redirect "{script}"')
    dss("Set tolerance=1e-7 maxcontroliter=99\nSolve\nSet mode=daily stepsize=15m number=1")
    for _ in range(96):
        dss.Solution.Solve()
        v_pu.append(dss.Circuit.AllBusMagPu()[3:])
        taps.append([control.TapNumber() for control in dss.RegControls])
    return np.max(v_pu), np.min(v_pu), np.abs(np.diff(taps, axis=0)).sum()


def period_of(folder, text, days=1, **changes):
    time = {"start": "00:15", "duration": f"{days}d", "step": "15min", "settled": True}
    study = study_of(write_scenario(folder, text, **KEYS | changes, time=time))
    configs = [config.with_curve(Curve()) for config in study.inverters]
    return Period(study.scenario, study.feeder, study.profiles), configs


def goal_of(period):
    limits = period.limits([], None, None)
    return Goal(limits=limits, curtailment_price=3, max_curtailment=np.ones(1), margin_pu=0)


def rows_of(result):
    return result.table("strategies").set_index("strategy")


@pytest.mark.parametrize("more", ["", "r=3 x=2 ctprim=100", "band=3 vreg=121"])
def test_operations_are_counted_as_in_plain_opendss(tmp_path, more):
    period, configs = period_of(tmp_path, feeder(more=more))
    result = period.evaluate(configs, goal_of(period).limits, period.time_s)
    high_pu, _, operations = plain_day(tmp_path / "small.dss")
    assert result.tap_operations.sum() == operations > 10
    assert result.extreme("overvoltage").max() == pytest.approx(high_pu, abs=2e-5)


@pytest.mark.parametrize(
    "more", ["", pytest.param("cogen=yes revvreg=125 revband=1.5", marks=pytest.mark.slow)]
)
def test_a_set_point_is_lowered_in_place_of_vars(tmp_path, more):
    result = tuned(tmp_path, feeder=feeder(more=more), **KEYS)
    master, script = tmp_path / "small.dss", result.folder / "network.dss"
    before, after = plain_day(master), plain_day(master, script)
    assert before[0] > 1.055
    assert 0.95 < after[1] < after[0] < 1.0505
    assert after[2] <= before[2] + 3
    rows = rows_of(result)
    assert result.summary["feasible"]
    assert result.summary["reactive_kvarh"] < 0.1 * rows.reactive_kvarh["default"]
    assert (
        rows_of(result).tap_operations[result.summary["recommended"]] <= rows.tap_operations["none"]
    )
    edits = [line for line in script.read_text().splitlines() if line.startswith("Edit")]
    assert all("RegControl" in line and ", was " in line for line in edits)
    assert len({line.split(maxsplit=2)[2] for line in edits}) == len(edits) / 3 <= 2
    assert study_of(result.folder / "scenario.toml").scenario.feeder.edits == [str(script)]


@pytest.mark.slow
def test_a_tuned_folder_is_compared_with_its_network_settings(tmp_path):
    result = tuned(tmp_path, feeder=feeder(), **KEYS)
    time = {"duration": "1d", "step": "15min", "settled": True}
    path, strategies = (
        write_scenario(tmp_path, feeder(), **KEYS, time=time),
        ["none", result.folder],
    )
    voltvar.compare(path, tmp_path / "both", strategies=list(map(str, strategies)))
    runs = find_runs([tmp_path / "both"])
    assert comparable(runs)
    assert sorted(run.summary.v_max_pu > 1.05 for run in runs) == [False, True]


def test_settings_that_will_do_are_left_alone(tmp_path):
    result = tuned(tmp_path, feeder=feeder(122), **KEYS)
    assert "Edit" not in (result.folder / "network.dss").read_text()
    assert "Edit" not in (result.folder / "tuned.dss").read_text()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("key", ["max_tap_operations", "tap_price"])
def test_a_cap_or_a_price_saves_operations(tmp_path, key):
    (tmp_path / "today.dss").write_text(feeder(122))
    today = plain_day(tmp_path / "today.dss")[2]
    keys = {f"tune__{key}": int(today // 2) if key == "max_tap_operations" else 500}
    result = tuned(tmp_path, feeder=feeder(122), **KEYS, **keys)
    assert result.summary["feasible"]
    assert rows_of(result).tap_operations[result.summary["recommended"]] <= today // 2
    assert plain_day(tmp_path / "small.dss", result.folder / "network.dss")[2] <= today // 2 + 3


def test_vars_keep_a_cap_and_a_looser_cap_costs_less(tmp_path):
    """With the regulators left as they are. Without vars they make 45 operations."""
    costs = []
    for cap in (42, 36, 20):
        keys = {"control__law": "curve", "tune__regulators": False, "tune__max_tap_operations": cap}
        period, idle = period_of(tmp_path, feeder(122), **keys)
        goal = replace(goal_of(period), operations=OperationLimits(period, idle))
        configs = study_of(tmp_path / "scenario.toml").inverters
        best = Tuner(period, configs, np.ones(1, bool), goal=goal, time_s=period.time_s).common()
        assert best.result.tap_operations.sum() <= cap
        assert not goal.failure_pu(best.result)
        costs.append(goal.cost_kvar(best.result).sum())
    assert 0 < 2 * costs[0] < costs[1] < costs[2] / 2


@pytest.mark.slow
def test_a_lower_set_point_allows_for_the_errors_in_place_of_vars(tmp_path):
    errors = {"source_pu": 0.005, "load": 0.5, "impedance": 0.3, "impedance_common": 0.2}
    text = feeder().replace("pu=1.02", "pu=1.01")
    period, idle = period_of(tmp_path, text, control__law="curve", uncertainty=errors)
    goal = replace(goal_of(period), operations=OperationLimits(period, idle))
    configs, tunable = study_of(tmp_path / "scenario.toml").inverters, np.ones(1, bool)
    tuner = Tuner(period, configs, tunable, goal=goal, time_s=period.time_s, network=True)
    robust = (design := RobustDesign(tuner)).improve(nominal := tuner.common())
    assert design.reached(robust.variables)
    assert not robust.result.reactive_kvar.any()
    assert robust.variables.settings()[0].new < nominal.variables.settings()[0].new < 125


def test_a_cap_that_cannot_be_kept_is_a_failure(tmp_path):
    keys = KEYS | {"tune__regulators": False, "tune__max_tap_operations": 1}
    result = tuned(tmp_path, feeder=feeder(122), **keys)
    assert not result.summary["feasible"]
    assert "tap_operations" in set(result.table("failures").limit)


TRANSFORMER = (
    SMALL_FEEDER.replace("head basekv=0.4 pu=1.02", "mv basekv=11 pu=1.045")
    .replace(
        "New LineCode",
        "New Transformer.T buses=[mv head] kvs=[11 0.4] kvas=[400 400] xhl=4\nNew LineCode",
    )
    .replace("[0.4]", "[11 0.4]")
)


def test_the_off_load_tap_is_the_best_of_all(tmp_path):
    keys, costs = {"tune__groups": "one", "ders__penetration": 3}, {}
    result = tuned(tmp_path, feeder=TRANSFORMER, tune__taps="T", **keys)
    for tap in (1.0, 1.025, 1.05):
        text = f"{TRANSFORMER}Edit Transformer.t wdg=1 tap={tap}"
        summary = tuned(tmp_path / str(tap), feeder=text, **keys).summary
        costs[tap] = not summary["feasible"], summary["cost_kvarh"]
    best = min(costs, key=costs.get)
    assert best != 1
    assert f"Transformer.t wdg=1 tap={best}  !" in (result.folder / "network.dss").read_text()
    assert result.summary["cost_kvarh"] <= 1.05 * costs[best][1] + 0.1
    assert any("states no taps" in note for note in result.summary["notes"])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"tune__taps": "r4"}, "tune.taps: the feeder has no transformer 'r4'"),
        ({"tune__taps": "R1"}, "'R1' has a RegControl"),
        ({"tune__taps": "r1", "feeder__taps": {"r1": 2}}, "feeder.taps fixes"),
    ],
)
def test_a_tap_that_cannot_be_chosen_is_refused(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        check_network(period_of(tmp_path, feeder(), **changes)[0], Notes())


def test_held_regulators_are_not_tuned_and_a_warning_says_so(tmp_path):
    period, configs = period_of(tmp_path, feeder(), feeder__controls="held")
    check_network(period, notes := Notes())
    assert "are held" in notes.texts(warnings=True)[0]
    assert not Variables([ControlSettings.start(period, configs, None)]).moves()


@pytest.mark.parametrize(("days", "warned"), [(0.25, True), (1, False)])
def test_settings_for_a_part_of_a_day_get_a_warning(tmp_path, days, warned):
    check_network(period_of(tmp_path, feeder(), days)[0], notes := Notes())
    assert any("less than a day" in text for text in notes.texts(warnings=True)) == warned


def test_a_tap_changed_in_place_gives_what_a_feeder_loaded_with_it_does(tmp_path):
    keys = {"tune__taps": "t", "ders": {"rule": "loads"}, "profiles": {}}
    period, configs = period_of(tmp_path, TRANSFORMER, **keys)
    block = OffLoadTaps.start(period, configs, None).at(np.array([2]))
    loaded = period.edited([], Variables([block]).script(period.scenario))
    period.adjust([block.on_feeder])
    ours, theirs = (p.evaluate(configs, goal_of(p).limits, p.time_s) for p in (period, loaded))
    assert period.topologies[0].settler.flow.why_opendss is None
    assert ours.extreme("overvoltage") == pytest.approx(theirs.extreme("overvoltage"), abs=1e-5)


def test_the_linear_model_foresees_what_the_ac_model_gives(tmp_path):
    period, configs = period_of(tmp_path, feeder())
    start, goal = Variables([ControlSettings.start(period, configs, None)]), goal_of(period)
    sample = Sample(period, configs, goal, period.time_s)
    model = LinearSample(sample, start, [np.zeros(len(limit.names)) for limit in goal.limits])
    candidates = [*start.moves().values(), *start.moves(further=True).values()]
    gaps = []
    for candidate in candidates:
        ours, theirs = model.figures(candidate), sample.settle(candidate)[0]
        judged = np.isfinite(theirs.excess_pu)
        gaps.append(np.abs(ours.excess_pu[judged] - theirs.excess_pu[judged]).max())
        # A control that is right at its threshold may move and come back, on each phase.
        assert ours.operations[:2] == pytest.approx(theirs.operations[:2], abs=6)
    assert len(gaps) > 20
    assert np.median(gaps) < 3e-4
    assert max(gaps) < 0.00625  # a control that is right at its threshold may be one tap off


def test_the_sample_has_the_day_that_decides(tmp_path):
    period, configs = period_of(tmp_path, feeder(), days=40)
    goal = goal_of(period)
    result = period.evaluate(configs, goal.limits, period.time_s)
    excesses = goal.excesses(result, [0, 0])
    excesses[0][5, 7] = 1
    result.outcomes[0].aimed_instant[5, 7] = deciding = 37 * 96 + 20
    time_s = sample_instants(period, result, excesses)
    assert period.time_s[deciding] in time_s
    assert len(time_s) < len(period.time_s) / 2
