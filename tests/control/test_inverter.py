"""The inverter against closed forms, and the compiled fleet against it."""

import ast
import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

import voltvar
from control.stepping import Stepped
from voltvar.control.codes import PRESETS, TRIPS
from voltvar.control.config import InverterConfig
from voltvar.control.curves import Curve, VoltWatt
from voltvar.control.fleet import Fleet, PythonFleet, make_fleet
from voltvar.control.gains import Gains
from voltvar.control.laws import BUILT_IN, curve_of
from voltvar.control.settings.resolve import common_config
from voltvar.scenario import Scenario

PAPER = replace(common_config(Scenario()), start_delay_s=0, kva=10.0)
GAINS = Gains(0, 1e6, eta=0.5, alpha=0.4, base_kva=100)


def drive(kind, voltages, available=5.0, gains=GAINS, **changes):
    """P, Q and state after each voltage, for one single-phase 10 kVA DER."""
    fleet = Stepped([replace(PAPER, **changes)], kind)
    fleet.receive(gains)
    rows = []
    for step, v in enumerate(voltages):
        fleet.step(step / 10, np.array([v]), np.array([available]))
        rows.append((fleet.p_kw[0], fleet.q_kvar[0], fleet.state[0]))
    return np.array(rows).T


both = pytest.mark.parametrize("kind", [Fleet, PythonFleet])


@both
def test_the_law_follows_its_geometric_series(kind):
    _, q, _ = drive(kind, [1.02] * 30)
    assert q == pytest.approx(-0.5 * 100 * 0.02 * (1 - 0.8 ** np.arange(1, 31)) / 0.2)


@both
def test_vars_have_priority_and_power_comes_back(kind):
    p, q, _ = drive(kind, [1.049] * 40 + [1.0] * 80, available=9.0)
    assert (q[39], p[39]) == (-10, 0)
    assert p == pytest.approx(np.minimum(9, np.sqrt(100 - q**2)))
    assert p[-1] == 9


@both
def test_ramp_and_q_limits(kind):
    _, q, _ = drive(kind, [0.9] * 30, ramp_per_s=0.2, q_limit=0.44)
    assert q == pytest.approx(np.minimum(0.2 * np.arange(1, 31), 4.4))


@both
def test_the_band_law_rests_inside_its_band(kind):
    band = replace(GAINS, low_pu=0.97, high_pu=1.03)
    _, q, _ = drive(kind, [1.02, 0.98, 1.04, 1.0, 0.95], gains=band)
    assert q == pytest.approx([0, 0, -0.5, -0.4, 0.68])


@both
@pytest.mark.parametrize(
    ("v", "available", "q"),
    [(1.01, 5, 0), (1.03, 5, -2.2), (1.055, 5, -4.4), (0.96, 5, 3.3), (1.05, 9.6, -2.8)],
)
def test_the_static_curve(kind, v, available, q):
    assert drive(kind, [v], available, law="droop")[:2, 0] == pytest.approx([available, q])


@both
def test_the_static_curve_goes_nine_tenths_in_its_response_time(kind):
    assert drive(kind, [1.03] * 50, law="droop", response_s=5)[1, -1] == pytest.approx(-0.9 * 2.2)


@both
@pytest.mark.parametrize(
    ("voltages", "changes_at"),
    [
        ([1.06, 1.0601, 1.0], [1]),
        ([1.0] + [1.051] * 6002, [6001]),
        ([1.051] * 6000 + [1.05] + [1.051] * 6000, []),
        ([1.07] + [1.0] * 700, [0, 601]),
        ([1.07] + [1.0] * 600 + [1.051] + [1.0] * 700, [0, 1202]),
    ],
    ids=["instant", "ten minutes", "interrupted", "one minute", "restarted minute"],
)
def test_protection_timers_to_the_step(kind, voltages, changes_at):
    p, _, state = drive(kind, voltages, law="none")
    assert np.flatnonzero(np.diff(state, prepend=1)).tolist() == changes_at
    assert (p == 5 * state).all()


@both
def test_each_direction_has_its_own_var_limit_and_power_its_cap(kind):
    limits = {"kvar_inject": 0.0, "kvar_absorb": 3.0, "p_max_kw": 4.0}
    p, q, _ = drive(kind, [0.9] * 20 + [1.045] * 20, **limits)
    assert (q[19], q[39], p.max()) == (0, -3, 4)


@both
def test_volt_watt_acts_under_the_papers_law(kind):
    curve = Curve(volt_watt=VoltWatt((1.0, 1.04), (1.0, 0.0), 0))
    p, q, _ = drive(kind, [1.03], available=9.0, curve=curve)
    assert (p[0], q[0]) == pytest.approx((2.5, -1.5))


@both
def test_a_balanced_der_acts_on_its_mean_voltage_and_trips_on_its_highest(kind):
    fleet = Stepped([replace(PAPER, phases=3, kva=30.0, balanced=True)], kind)
    fleet.receive(GAINS)
    fleet.step(0, np.array([1.0, 1.01, 1.05]), np.array([15.0]))
    assert (fleet.p_kw, fleet.q_kvar) == (pytest.approx([5] * 3), pytest.approx([-1] * 3))
    fleet.step(0.1, np.array([1.0, 1.0, 1.07]), np.array([15.0]))
    assert fleet.state[0] == 0


@both
def test_as4777_trips_on_its_ten_minute_mean_and_ramps_back(kind):
    volts = np.array([240] * 700 + [262] * 540 + [240] * 500)
    changes = {"law": "none", "trips": TRIPS["as4777"], "step_s": 1.0}
    p, _, state = drive(kind, volts / 230, available=10.0, **changes)
    trip, back = np.flatnonzero(np.diff(state, prepend=1))
    assert 0 <= trip - (700 + 600 * (258 - 240) / (262 - 240)) <= 30
    assert back == 1240 + 59
    assert p[back + 179] == pytest.approx(5)


def random_der(rng):
    """Any built-in law, with any of the options."""

    def either(*choices):
        return choices[rng.integers(len(choices))]

    law, kva = either(*BUILT_IN), rng.uniform(5, 50)
    curve = replace(
        either(*PRESETS.values()).curve,
        response_s=either(0, 0.3, 1),
        volt_watt=either(None, VoltWatt((1.02, 1.06), (1, 0.2), either(0, 1), either(True, False))),
        power_factor=either(None, None, -0.9, 0.8),
        priority=either("var", "watt"),
        fewer_vars_at_low_power=either(True, False),
        of_spare_vars=either(True, False),
    )
    trips = replace(
        TRIPS["ieee1547-iii"],
        ov1=(1.05, 0.3),
        uv1=(1.0, 0.2),
        enter_pu=(1.0, 1.05),
        enter_delay_s=0.3,
        enter_ramp_s=1,
        cease_pu=either(None, (0.5, 1.055)),
    )
    return replace(
        PAPER,
        law=law,
        needs_gains=BUILT_IN[law].needs_gains,
        sustained_s=0.5,
        reconnect_s=0.3,
        ramp_per_s=either(None, 1.0),
        response_s=either(0, 1),
        gains_grace_s=1,
        q_limit=either(1, 0.5),
        start_delay_s=1,
        kva=kva,
        phases=either(1, 2, 3),
        balanced=either(True, False),
        curve=curve,
        trips=either(None, trips),
        p_max_kw=either(None, 0.8 * kva),
        kvar_inject=either(None, 0.0, 0.2 * kva),
    )


@pytest.mark.parametrize("seed", range(4))
def test_compiled_and_single_inverters_agree_exactly_and_keep_their_ratings(seed):
    rng = np.random.default_rng(seed)
    configs = [random_der(rng) for _ in range(40)]
    sent = [InverterConfig.from_plate(json.loads(json.dumps(der.plate()))) for der in configs]
    fleets = [Stepped(configs), Stepped(sent, PythonFleet)]
    rated = fleets[0].phases.copy()
    for fleet in fleets:
        fleet.receive(Gains(1, 10, 0.9, 0.3, 300))
        fleet.receive(Gains(10, 20, 0.4, 1, 300, 0.98, 1.03))
    states = set()
    for step in range(260):
        faults = rng.choice([1, 0, np.nan, 230], len(rated), p=[0.98, 0.01, 0.005, 0.005])
        v = rng.normal(1.03, 0.015, len(rated)) * faults
        available = np.array([config.kva * rng.uniform(0, 1.1) for config in configs])
        for fleet in fleets:
            fleet.step(step / 10, v, available)
        for name in ("p_kw", "q_kvar", "state"):
            assert getattr(fleets[0], name).tolist() == getattr(fleets[1], name).tolist()
        p, q = fleet.p_kw, fleet.q_kvar
        assert (np.hypot(p, q) <= rated["kva"] + 1e-9).all()
        assert ((p >= 0) & (p <= rated["p_max_kw"])).all()
        assert ((q >= rated["q_min_kvar"]) & (q <= rated["q_max_kvar"])).all()
        states |= set(fleet.state)
    assert states == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("gains", [None, Gains(0, 1e6, 0.4, 1, 300, 0.98, 1.03)])
def test_the_settled_response_is_where_the_steps_end(gains):
    rng = np.random.default_rng(5)
    configs = [replace(random_der(rng), protection=False) for _ in range(100)]
    fleet = Stepped(configs)
    if gains:
        fleet.receive(gains)
    v = rng.uniform(0.93, 1.1, (len(fleet.phases), 3))
    available = rng.uniform(0, 1.1, (100, 3)) * [[config.kva] for config in configs]
    fleet.update(0)
    p, q = fleet.settled(v, available)
    for case in range(3):
        for _ in range(700):
            fleet.step(0, v[:, case], available[:, case])
        assert fleet.p_kw == pytest.approx(p[:, case], abs=1e-5)
        assert fleet.q_kvar == pytest.approx(q[:, case], abs=1e-5)


@pytest.mark.parametrize("law", ["incremental", "band", "droop", "none"])
def test_each_law_has_an_equivalent_curve(law):
    gains = Gains(0, 1e6, 0.5, 0.04, 10, 0.98, 1.01)
    der = replace(PAPER, law=law, phases=3, kva=60.0, kvar_inject=20.0, response_s=5.0)
    der = replace(der, protection=False)
    fleet = Stepped([der, der.with_curve(curve_of(der, gains), balanced=False)])
    fleet.receive(gains)
    v = np.tile(np.linspace(0.8, 1.2, 81), (6, 1))
    fleet.update(0)
    for both_ders in fleet.settled(v, np.full((2, 81), 57.0)):
        assert both_ders[:3] == pytest.approx(both_ders[3:])
    for _ in range(50):
        fleet.step(0, np.full(6, 1.03), np.full(2, 30.0))
    assert fleet.q_kvar[:3] == pytest.approx(fleet.q_kvar[3:], rel=0.01)


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", "7"]
    + [
        GAINS.encode({}).replace(*change)
        for change in [
            ("0.5", "1.5"),
            ("0.5", "NaN"),
            ("0.4", "-1"),
            ("0.4", "4"),
            (": 100,", ": 0,"),
        ]
    ],
)
def test_bad_gains_are_refused(text):
    with pytest.raises(ValueError, match=r"gains|must|Expecting value"):
        Gains.decode(text)


@both
@pytest.mark.parametrize(("v", "kw"), [(np.nan, 5), (230, 5), (1.03, np.nan), (1.03, -1)])
def test_a_held_inverter_keeps_its_output(kind, v, kw):
    inverter = Stepped([PAPER], kind)
    inverter.receive(GAINS)
    inverter.step(0, [1.02], [5])
    inverter.step(0.1, [v], [kw])
    assert (*inverter.state, *inverter.p_kw, *inverter.q_kvar) == pytest.approx((3, 5, -1))


OWN_LAWS = """
import voltvar

class Simple:
    def __init__(self, kva, step_s, gain=1):
        self.kvar_per_pu = gain * kva
    def __call__(self, v_pu, q_kvar, gains):
        return [q + gains.eta * self.kvar_per_pu * (1 - max(v_pu)) for q in q_kvar]

class Greedy(voltvar.Law):
    def update(self, phase, v_pu, available_kw):
        return 1e9, -len(self.der.name) - phase.index

class Muddled(voltvar.Law):
    def update(self, phase, v_pu, available_kw):
        return 3.0
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "laws.py").write_text(OWN_LAWS)
    return lambda kind, **changes: replace(PAPER, law=f"{tmp_path}/laws.py:{kind}", **changes)


def test_a_law_of_vars_alone_sees_all_phases_and_falls_back_without_gains(own):
    fleet = Stepped([own("Simple", phases=2, options={"gain": 20})], make_fleet)
    fleet.receive(replace(GAINS, start_s=1))
    fleet.step(0, np.array([1.0, 1.0]), np.array([4.0]))
    assert fleet.state[0] == 2
    for _ in range(2):
        fleet.step(1, np.array([1.0, 1.02]), np.array([4.0]))
    assert (fleet.state[0], *fleet.q_kvar) == pytest.approx((1, -2, -2))


def test_a_users_law_knows_its_der_and_cannot_make_power(own):
    fleet = Stepped([own("Greedy", phases=2, name="pv", needs_gains=False), PAPER], make_fleet)
    fleet.step(0, np.ones(3), np.array([4.0, 4.0]))
    assert (fleet.p_kw.tolist(), fleet.q_kvar.tolist()) == ([2, 2, 4], [-2, -3, 0])
    with pytest.raises(voltvar.RunError, match=r"Muddled returned 3\.0, not the two numbers"):
        Stepped([own("Muddled", needs_gains=False)], make_fleet).step(0, [1.0], [1.0])


def test_the_example_that_limits_power_holds_its_ceiling_with_no_optimizer(scenario, tmp_path):
    control = {"law": f"{ROOT}/examples/back_off.py:BackOff", "options": {"ceiling_pu": 1.03}}
    path = scenario(control=control, protection__enabled=False, time__duration="60s")
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert result.summary["curtailed_kwh"] > 0
    assert result.summary["reactive_kvarh"] == 0
    assert result.table("gains").empty
    last = result.trace("voltages").iloc[-1]
    assert last.filter(regex=r"^b\.").mean() == pytest.approx(1.03, abs=2e-3)


def test_an_inverter_loads_no_numerical_library():
    script = (
        "import sys, runpy, voltvar.control.inverter;"
        f"runpy.run_path({str(ROOT / 'examples/back_off.py')!r});"
        "print(*{'numpy', 'numba', 'pydantic'} & sys.modules.keys(), end='')"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script]) == b""


def test_an_edited_law_is_read_again(own, tmp_path):
    der, powers = own("Greedy", needs_gains=False), []
    for asked in ("1e9", "0.25"):
        (tmp_path / "laws.py").write_text(OWN_LAWS.replace("1e9", asked))
        inverter = Stepped([der], make_fleet)
        inverter.step(0, [1.0], [4.0])
        powers += inverter.p_kw.tolist()
    assert powers == [4, 0.25]


def law_tests(source):
    """The lines that compare something about a law with a law's name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.Match):
            texts = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
            code = ast.unparse(node)
            # The other names are also plain words, for a rule, a table or a style of line.
            named = texts & (set(BUILT_IN) if "law" in code else {"incremental", "droop"})
            if named or re.search(r"\.law (==|!=|in|not in) ", code):
                yield node.lineno


def test_no_laws_name_is_tested_outside_control_and_the_choice_of_solver():
    assert list(law_tests('a = rule == "none"\nb = x.law in ("none",)\nc = y != "droop"')) == [2, 3]
    allowed = (
        "src/voltvar/control/",
        "src/voltvar/optimizer/",
        "src/voltvar/scenario/conflicts.py",
    )
    found = [
        f"{name}:{line}"
        for folder in ("src", "federates", "analysis")
        for file in (ROOT / folder).rglob("*.py")
        if not (name := file.relative_to(ROOT).as_posix()).startswith(allowed)
        for line in law_tests(file.read_text(encoding="utf-8"))
    ]
    assert found == []
