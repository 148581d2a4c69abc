"""The design for real fleets, against the running loop on OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest
from control.stepping import Stepped
from support import SMALL_FEEDER, hour_problem, study_of

import voltvar
from voltvar.closed_loop.linear import Block, LinearNetwork
from voltvar.closed_loop.response import Response, Setting, plain_inverter
from voltvar.closed_loop.stability.contraction import Stability
from voltvar.control.curves import Curve, VoltWatt
from voltvar.forecast.ensemble import Forecaster
from voltvar.optimizer.hourly import doubts
from voltvar.optimizer.hourly.band import GUARD, MARGIN_PU
from voltvar.optimizer.hourly.problem import FAMILIES, Problem
from voltvar.optimizer.hourly.sampling import Sampler

LIMIT_PU = 1.04
KNOWN = {
    "time": {"start": "12:00", "duration": "30s"},
    "profiles": {"pv": 0.8, "load": 0.4},
    "forecast": {"pv_error": 0, "load_error": 0},
    "protection__enabled": False,
    "limits__v_max_pu": LIMIT_PU,
    "feeder__solver": "opendss",
    "design__samples": 20,
    "design__epsilon": 0.2,
}
VOLT_WATT = {"volt_watt_v_pu": [1.03, 1.09], "volt_watt_p_share": [0.8, 0.2]}
HEADER = "name,bus,kva,law,preset,kw_max,kvar_inject,kvar_absorb\n"
PLAIN = "pva,a,36,,,,,\npvb,b,52,,,,,\npvc,c,13,,,,,\n"
FLEETS = {
    "balanced": (PLAIN, {"control__balanced": True}),
    "volt_watt": (PLAIN, {"curve": VOLT_WATT | {"volt_watt_response_time": 3}}),
    "fixed_curve": (PLAIN.replace("b,52,,", "b,52,curve,"), {"curve__response_time": 2}),
    "power_factor": (
        PLAIN.replace("b,52,,", "b,52,curve,"),
        {"curve": {"power_factor": -0.97, "response_time": 1}},
    ),
    "unity": (PLAIN.replace("a,36,,", "a,36,none,"), {}),
    "limits": ("pva,a,36,,,20,,0\npvb,b,52,,,,0,\npvc,c,13,,,,,\n", {}),
}


def fleet_scenario(scenario, tmp_path, rows, **changes):
    (tmp_path / "ders.csv").write_text(HEADER + rows)
    return scenario(ders={"table": "ders.csv", "rule": "none"}, **KNOWN | changes)


@pytest.mark.parametrize("law", ["incremental", "band"])
@pytest.mark.parametrize("fleet", FLEETS)
def test_the_loop_ends_where_the_design_says(scenario, tmp_path, fleet, law):
    rows, changes = FLEETS[fleet]
    path = fleet_scenario(
        scenario, tmp_path, rows, control__law=law, design__curtailment_price=0, **changes
    )
    result, study = voltvar.run(path, tmp_path / "out", engine="direct"), study_of(path)
    gains, reached = result.table("gains").iloc[0], result.trace("voltages").iloc[-1, 3:].to_numpy()
    assert gains.status == "optimal" and gains.calm
    # Neither more vars than the limit needs, nor fewer: the linear model's error alone is left.
    error_pu = reached.max() - LIMIT_PU + MARGIN_PU * (law == "band")
    at_its_widest = gains.high_pu == pytest.approx(1 + (1 - GUARD) * (LIMIT_PU - 1))
    assert error_pu < 6e-4 and (error_pu > -6e-4 or at_its_widest)

    sampler = Sampler(study.feeder, gains.base_kva, 1, study.inverters)
    state = sampler.samples(np.array([[0.4]]), np.array([[0.8]]))
    block = sampler.block(sampler.network(state, "ac", with_p=True), state)
    verified = sampler.settle(block, state, Setting(gains.s, gains.low_pu, gains.high_pu))
    assert verified.v_rows[:, 0] == pytest.approx(reached, abs=1e-4)


def random_fleet(rng):
    """Balanced and per-phase DERs on our law and on curves, some with Volt/Watt."""
    ders = []
    for _ in range(rng.integers(2, 14)):
        volt_watt = VoltWatt((1.03, 1.08), (1, 0.2), 1) if rng.random() < 0.4 else None
        der = plain_inverter(
            rng.uniform(0.02, 0.2),
            phases=int(rng.choice([1, 3])),
            balanced=rng.random() < 0.5,
            kvar_absorb=rng.choice([None, 0.01]),
            curve=Curve(volt_watt=volt_watt),
        )
        if rng.random() < 0.4:
            curve = Curve((0.92, 0.98, 1.02, 1.06), (0.44, 0, 0, -0.44), 1, volt_watt)
            der = der.with_curve(curve, der.balanced)
        ders.append(der)
    return ders


@pytest.mark.parametrize("seed", range(12))
def test_the_equilibrium_is_where_the_inverters_own_steps_end(seed):
    rng = np.random.default_rng(seed)
    ders = random_fleet(rng)
    response, fleet = Response(ders, 1.0), Stepped(ders)
    paths = np.cumsum(rng.uniform(0.005, 0.03, len(response.rating)))
    x, r = (np.minimum.outer(paths, paths) * rng.uniform(0.8, 1.1, (len(paths),) * 2) for _ in "xr")
    rho, available = 1 + rng.uniform(-0.08, 0.09) * paths / paths[-1], 0.95 * response.rating
    x_der, r_der = (response.sensed(response.sensed(m.T).T) for m in (x, 0.3 * r))
    network = LinearNetwork(x, x_der, response, 0.3 * r, r_der)
    block = Block(network, rho[:, None], response.sensed(rho)[:, None], available[:, None])
    norm = np.linalg.norm(x, 2)
    setting = Setting(0.2 * norm, *([0.97, 1.02] if seed % 2 else [1, 1]))

    fleet.receive(setting.gains(0.1 / norm, 1.0))
    v, of_ders = rho, response.totals(available)
    for _ in range(1000):
        fleet.step(0.0, v, of_ders)
        v = rho + x @ fleet.q_kvar - 0.3 * r @ (available - fleet.p_kw)
    output = block.settle(setting)
    assert not output.error_pu.any()
    assert block.voltages(output)[:, 0] == pytest.approx(v, abs=3e-5)


@pytest.mark.parametrize(("delay", "response_s"), [(0, 0), (3, 1)])
def test_eta_leaves_room_for_a_quick_curve_beside_ours(delay, response_s):
    paths = np.cumsum(np.random.default_rng(delay).uniform(0.01, 0.05, 8))
    x, rho = np.minimum.outer(paths, paths), np.full((8, 1), 1.02)
    rule, curve = Stability("norm", delay), Curve((0.5, 1, 1, 1.5), (1, 0, 0, -1), response_s)

    def problem_with(kva):
        ders = [plain_inverter(9), plain_inverter(kva).with_curve(curve)] * 4
        block = Block(LinearNetwork(x, x, Response(ders, 1.0)), rho, rho, 0 * rho)
        return Problem([block], 0.95, 1.05, dict.fromkeys(FAMILIES, 0.05))

    problem = problem_with(0.9 / rule._gain_of_others(problem_with(1).networks[0]))
    setting = Setting(0.1 * problem.norm)

    def swing(eta):
        fleet, sensed = Stepped(problem.networks[0].response.inverters), [rho[:, 0]] * (delay + 1)
        fleet.receive(setting.gains(eta, 1.0))
        for _ in range(1500):
            fleet.step(0.0, sensed[-1 - delay], np.zeros(8))
            sensed.append(rho[:, 0] + x @ fleet.q_kvar)
        return np.ptp(sensed[-40:], axis=0).max()

    alone = rule.eta(problem.networks, setting.s)
    beside, others_stable = rule.beside_others(problem.networks, setting.s, alone)
    assert others_stable and swing(beside) < 1e-5 and swing(alone) > 1e-2


def test_curves_that_oscillate_by_themselves_are_reported(scenario, tmp_path):
    steep = {"v_pu": [0.9, 0.95, 1.03, 1.035], "q_share": [0.44, 0, 0, -0.44], "response_time": 0}
    path = fleet_scenario(scenario, tmp_path, FLEETS["fixed_curve"][0], curve=steep)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert result.trace("extremes").v_max_pu.iloc[-50:].diff().abs().max() > 1e-3
    assert (
        not result.table("gains").calm[0] and doubts.OTHERS_OSCILLATE in result.summary["warnings"]
    )


def test_volt_watt_that_never_acts_leaves_the_gains_alone(scenario):
    def s(**changes):
        optimizer, forecast, problem = hour_problem(scenario(**changes), 12)
        return problem.linear, optimizer.design(12 * 3600, forecast).report.s

    closed_form, searched = s(), s(curve__volt_watt=True)
    assert closed_form[0] and not searched[0]
    assert searched[1] == pytest.approx(closed_form[1], rel=4e-3)


def test_the_band_narrows_where_vars_cost_less_than_volt_watt_sheds(scenario, tmp_path):
    def design(price):
        path = fleet_scenario(
            scenario,
            tmp_path,
            PLAIN,
            control__law="band",
            curve=VOLT_WATT,
            design__curtailment_price=price,
        )
        return voltvar.design(path, tmp_path / str(price)).table("gains").iloc[0]

    assert design(30).high_pu < design(0).high_pu - 0.003


def test_a_device_brings_its_nameplate_and_its_delay(scenario, tmp_path):
    def design(rows, device=None, **changes):
        path = fleet_scenario(scenario, tmp_path, rows, control__balanced=True, **changes)
        optimizer, forecast, _ = hour_problem(path, 12)
        if device is not None:
            plate = {"kva": 36, "kw": 20, "kvar_inject": 0, "kvar_absorb": 9, "delay_s": 0.45}
            optimizer.allow_for_device("pva", **plate, controlled=device)
        made = optimizer.design(12 * 3600, forecast)
        return made.report.s, made.gains.eta, made.report.delay_s

    written = PLAIN.replace("pva,a,36,,,,,", "pva,a,36,,,20,0,9")
    assert design(PLAIN, True) == pytest.approx(design(written, design__extra_delay=0.5))
    assert design(PLAIN, False) == pytest.approx(design(written.replace("36,,", "36,none,")))
    assert design(PLAIN)[0] < 0.9 * design(PLAIN, True)[0]


def test_the_samples_carry_the_models_own_time_series(scenario, tmp_path):
    plant = (
        f"New LoadShape.noon npts=24 interval=1 mult=({'0 ' * 9}{'1 ' * 6}{'0 ' * 9})\n"
        "New Generator.mill bus1=b kv=0.4 kw=45 pf=1 daily=noon\nSet VoltageBases"
    )
    feeder = SMALL_FEEDER.replace("Set VoltageBases", plant)
    for start, status in (("12:00", "optimal"), ("20:00", "no_control")):
        changes = {
            "time": {"start": start, "duration": "20s"},
            "profiles": {"pv": 0.4, "load": 0.4},
        }
        result = voltvar.run(
            scenario(feeder=feeder, **KNOWN | changes), tmp_path / status, engine="direct"
        )
        assert result.table("gains").status[0] == status
        assert result.trace("extremes").v_max_pu.iloc[-1] < LIMIT_PU + 3e-4


@pytest.mark.parametrize("law", ["incremental", "band"])
def test_a_period_with_none_of_our_ders_energised_gets_no_gain(scenario, tmp_path, law):
    path = fleet_scenario(
        scenario,
        tmp_path,
        "pva,a,180,none,,,,\npvb,b,52,,,,,\n",
        control__law=law,
        switching=[{"time": "12:00", "open": "two"}],
    )
    gains = voltvar.design(path, tmp_path / "out").table("gains")
    assert gains[["status", "eta", "base_kva"]].values.tolist() == [["infeasible", 0, 100]]


def test_sca_says_when_the_problem_is_not_the_papers(scenario):
    path = scenario(design__solver="sca", curve__volt_watt=True)
    optimizer, forecast, _ = hour_problem(path, 12)
    report = optimizer.design(12 * 3600, forecast).report
    assert report.status == "optimal" and '"scalar" designed' in report.notes[0]


@pytest.mark.parametrize("guard", [True, False])
def test_a_sky_that_clears_against_the_forecast_trips_no_der(
    scenario, tmp_path, monkeypatch, guard
):
    ensemble = Forecaster.ensemble

    def overcast(*arguments, **options):
        told = ensemble(*arguments, **options)
        return replace(told, pv=0.2 * told.pv, pv_clear=np.array([0.8]))

    monkeypatch.setattr(Forecaster, "ensemble", overcast)
    path = scenario(
        time={"start": "12:00", "duration": "10s"},
        profiles={"pv": 0.9, "load": 0.2},
        design__clearing=guard,
        feeder__solver="opendss",
        limits__v_max_pu=1.04,
        protection={"instant_pu": 1.05, "sustained_pu": 1.04},
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert (result.summary["trips"] == 0) == guard
    assert result.table("gains").status[0] == ("optimal" if guard else "no_control")
    assert not guard or 1.044 < result.trace("extremes").v_max_pu.iloc[-1] < 1.05


def test_the_band_keeps_further_from_the_limit_where_the_loop_is_slow(scenario):
    def edge_pu(step, clearing=True):
        path = scenario(
            control__law="band",
            design__clearing=clearing,
            output__trace_step=step,
            time={"start": "12:00", "duration": "10s", "step": step, "profile_step": "5s"},
        )
        optimizer, forecast, _ = hour_problem(path, 12)
        overcast = [replace(e, pv=0.5 * e.pv, pv_clear=np.array([0.8])) for e in forecast]
        return optimizer.design(12 * 3600, overcast).gains.high_pu

    assert edge_pu("5s", clearing=False) == pytest.approx(1.045)
    assert edge_pu("100ms") == pytest.approx(1.045, abs=1e-4)
    assert 1.04 < edge_pu("5s") < 1.0435
