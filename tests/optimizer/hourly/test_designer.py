"""The design against brute force, other solvers, fresh samples and the running loop."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats
from support import SMALL_FEEDER, hour_problem, study_of

import voltvar
from voltvar.closed_loop.linear import Block, LinearNetwork
from voltvar.closed_loop.response import Response, Setting, plain_inverter
from voltvar.closed_loop.stability.contraction import Stability
from voltvar.optimizer.hourly import designer, infeasible, sca
from voltvar.optimizer.hourly.problem import FAMILIES, Problem, cvar
from voltvar.optimizer.hourly.resolvent import Resolvent
from voltvar.optimizer.hourly.sampling import Sampler
from voltvar.optimizer.hourly.scalar import solve_scalar
from voltvar.optimizer.hourly.verify import upper_bound
from voltvar.simulation.yardstick import optimum

STEADY = {"profiles": {"pv": 0.85, "load": 0.4}, "protection__enabled": False}


def random_problem(seed, size=6):
    """Unsymmetric and singular, with a row that has no DER."""
    rng = np.random.default_rng(seed)
    paths = np.cumsum(rng.uniform(0.01, 0.05, size + 1))
    x = np.minimum.outer(paths, paths) * rng.uniform(0.9, 1.1, (size + 1, size + 1))
    x[:, 1], x[1] = x[:, 0], x[0]
    rho = 1 + rng.choice([-1, 1]) * np.outer(paths / paths[-1], rng.normal(0.055, 0.008, 57))
    response = Response([plain_inverter(rng.uniform(0.02, 0.12))] * size, 1.0)
    block = Block(
        LinearNetwork(x[:, :size], x[:size, :size], response), rho, rho[:size], 0 * rho[:size]
    )
    return Problem([block], 0.95, 1.05, dict(zip(FAMILIES, rng.uniform(0.03, 0.3, 4), strict=True)))


def brute_force(problem, grid):
    """The cheapest s that meets the paper's inequality for some u, with nothing of the solver's."""
    best = (math.inf, None)
    for s in grid:
        cost, feasible = 0, True
        for block in problem.blocks:
            net = block.network
            q = np.linalg.inv(net.x_der + s * np.eye(len(net.x_der))) @ (1 - block.rho_der)
            v, limit = net.x_rows @ q + block.rho_rows, net.q_max[:, None]
            for family, h in zip(
                FAMILIES, (v - 1.05, 0.95 - v, q - limit, -q - limit), strict=True
            ):
                h = h[h.max(1) > 0]
                bound = (
                    np.maximum(h[:, None, :] - h[:, :, None], 0).mean(2)
                    + problem.epsilon[family] * h
                )
                feasible &= bool((bound.min(1, initial=1) <= 0).all())
            cost += (q**2).sum()
        best = min(best, (cost, s)) if feasible else best
    return best[1]


@pytest.mark.parametrize("seed", range(10))
def test_scalar_matches_brute_force_on_random_problems(seed):
    problem = random_problem(seed)
    found, best = solve_scalar(problem, 0.01, 50), brute_force(problem, np.geomspace(0.01, 50, 900))
    assert found is best is None or best <= found < 1.011 * best


def test_the_random_problems_are_of_both_kinds():
    assert {solve_scalar(random_problem(seed), 0.01, 50) is None for seed in range(10)} == {
        True,
        False,
    }


@pytest.mark.parametrize("hour", [12, 20])
def test_scalar_matches_brute_force_on_lv42(scenario, hour):
    optimizer, forecast, problem = hour_problem(
        scenario(feeder__case="lv42", design__samples=40), hour
    )
    best = brute_force(problem, np.geomspace(0.1, 10, 232))
    assert best <= optimizer.design(3600 * hour, forecast).report.s < 1.021 * best


def test_cvar_is_the_minimum_of_rockafellar_and_uryasev():
    h, u = np.random.default_rng(0).normal(size=37), cp.Variable()
    for epsilon in (0.01, 0.05, 0.5, 0.99):
        least = cp.Problem(cp.Minimize(cp.sum(cp.pos(h + u)) / 37 / epsilon - u)).solve()
        assert cvar(h[None], epsilon)[0] == pytest.approx(least, abs=1e-6)


def check_sca(problem, s_min, s_max):
    log = []
    s, wanted = sca.solve_sca(problem, s_min, s_max, log), solve_scalar(problem, s_min, s_max)
    assert s is wanted is None or s == pytest.approx(wanted, rel=0.02)
    for iterate in log:
        assert max(problem.worst_cvar(problem.excesses(b, iterate.s)) for b in problem.blocks) <= 0
        assert iterate.x1 >= 0 >= iterate.x2 - 1e-7
    assert (np.diff([iterate.cost for iterate in log]) <= 0).all()
    return log


@pytest.mark.parametrize("seed", range(6))
def test_sca_agrees_with_scalar_on_random_problems(seed):
    check_sca(random_problem(seed), 0.01, math.inf)


@pytest.mark.parametrize(("rule", "hour"), [("norm", 9), ("norm", 20), ("paper", 13), ("paper", 2)])
def test_sca_agrees_with_scalar_on_lv42(scenario, rule, hour):
    problem = hour_problem(scenario(feeder__case="lv42", design__samples=60), hour)[2]
    assert len(check_sca(problem, *Stability(rule).s_range(problem.networks))) > 1


def test_the_papers_bounds(scenario):
    single, multi = (
        hour_problem(scenario(feeder__case=case, design__samples=10), 2)[2]
        for case in ("lv42", "ieee123")
    )
    largest = np.linalg.eigvals(single.networks[0].x_der).real.max()
    low, high = Stability("paper").s_range(single.networks)
    assert low < 0.01 and high == pytest.approx(2 - largest, rel=1e-3)
    norm = np.linalg.norm(multi.networks[0].x_der, 2)
    assert Stability("paper").s_range(multi.networks) == pytest.approx((norm, 2 - norm), rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("delay", [0, 3])
def test_both_laws_converge_with_the_chosen_eta(seed, delay):
    rng, problem = np.random.default_rng(seed), random_problem(seed)
    (block,) = problem.blocks
    skew = rng.normal(0, 0.05, (6, 6))
    x = block.network.x_der + skew - skew.T
    block = replace(block, network=replace(block.network, x_der=x))
    problem, rule = (
        replace(problem, blocks=[block]),
        Stability("norm", delay, whole_margin=seed % 2),
    )
    s = max(rng.uniform(0.02, 0.3), rule.s_range(problem.networks)[0])
    eta = rule.eta(problem.networks, s)
    assert np.linalg.norm(np.eye(6) - 1.49 * eta * (x + s * np.eye(6)), 2) < 1
    for low, high in ((1, 1), (0.96, 1.04)):
        limit = block.network.q_max[:, None]
        history = [rng.uniform(-1, 1, block.rho_der.shape) * limit] * (delay + 1)
        for _ in range(int(25 / (eta * s))):
            v = x @ history[0] + block.rho_der
            q = (1 - eta * s) * history[-1] + eta * (np.clip(v, low, high) - v)
            history = [*history[1:], np.clip(q, -limit, limit)]
        solved = block.settle(Setting(s, low, high))
        assert history[-1] == pytest.approx(solved.q, abs=3e-4)


@pytest.mark.parametrize("case", ["lv42", "ieee123"])
def test_the_loop_settles_at_the_papers_equilibrium(scenario, tmp_path, case):
    path = scenario(
        feeder__case=case,
        time={"start": "12:00", "duration": "20s"},
        design__samples=10,
        forecast={"pv_error": 0, "load_error": 0},
        **STEADY,
    )
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    gains, block = result.table("gains").iloc[0], hour_problem(path, 12)[2].blocks[0]
    x = block.network.x_der
    matrix = gains.eta * x + (1 - gains.eta) * gains.alpha * np.eye(len(x))
    expected = np.linalg.solve(matrix, gains.eta * (1 - block.rho_der[:, 0])) * gains.base_kva
    q = result.trace("ders").filter(like="q_kvar").iloc[-1].to_numpy()
    assert np.linalg.norm(q - expected) < 0.02 * np.linalg.norm(expected)
    assert result.trace("extremes").v_max_pu.iloc[-1] == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("law", ["incremental", "band"])
def test_the_ac_equilibrium_is_where_the_loop_goes_even_when_saturated(scenario, tmp_path, law):
    path = scenario(
        time={"start": "12:00", "duration": "60s"},
        control__law=law,
        design__verify=True,
        forecast={"pv_error": 0, "load_error": 0},
        profiles={"pv": 0.99, "load": 0.2},
        protection__enabled=False,
        limits__v_max_pu=1.03,
    )
    result, study = voltvar.run(path, tmp_path / "out", engine="direct"), study_of(path)
    gains, sampler = (
        result.table("gains").iloc[0],
        Sampler(study.feeder, result.table("gains").base_kva[0], 1),
    )
    state = sampler.samples(np.array([[0.2]]), np.array([[0.99]]))
    block = sampler.block(sampler.network(state, "ac", with_p=True), state)
    v = sampler.settle(block, state, Setting(gains.s, gains.low_pu, gains.high_pu)).v_rows
    assert result.summary["curtailed_kwh"] > 0.005
    assert v[:, 0] == pytest.approx(result.trace("voltages").iloc[-1, 3:].to_numpy(), abs=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"design__epsilon": 0.05},
        {"design__epsilon": 0.2, "design__sensitivity": "branch_flow"},
        {"design__joint": True, "design__verify": True},
        {"design__joint": True, "control__law": "band"},
        {"control__law": "band", "ders__count": 25},
    ],
    ids=str,
)
@pytest.mark.parametrize("hour", [12, 19])
def test_the_promise_holds_on_fresh_samples_of_the_ac_model(scenario, changes, hour):
    path = scenario(feeder__case="lv42", profiles__pv_peak=0.95, **changes)
    optimizer, forecast, problem = hour_problem(path, hour)
    design, study = optimizer.design(3600 * hour, forecast), study_of(path)
    gains, sampler = design.gains, Sampler(study.feeder, design.gains.base_kva, 1)
    assert design.report.status == "optimal"
    for interval in forecast:
        fresh = study.forecaster.ensemble(3600 * hour, interval.start_s, interval.end_s, draw=1)
        samples = sampler.samples(fresh.load, fresh.pv)
        block = sampler.block(sampler.network(samples, "ac", with_p=True), samples)
        setting = Setting(design.report.s, gains.low_pu, gains.high_pu)
        risk = problem.voltage_risk(sampler.settle(block, samples, setting).v_rows)
        count, epsilon = len(fresh.load), study.scenario.design.epsilon
        assert stats.binomtest(round(risk * count), count, epsilon, "greater").pvalue > 0.05
    assert (design.report.verified_bound or 0) <= 0.05


def test_the_ac_equilibrium_is_found_where_the_linear_model_is_far_off(scenario):
    sampler = Sampler(study_of(scenario()).feeder, 100, 1)
    state = sampler.samples(np.array([[0.2]]), np.array([[0.6]]))
    true = sampler.network(state, "ac", with_p=True)
    wrong = replace(true, x_der=0.25 * true.x_der)
    setting = Setting(0.3 * true.norm)
    expected, found = (
        sampler.settle(sampler.block(network, state), state, setting).v_rows
        for network in (true, wrong)
    )
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_worst_samples_alone_give_an_unmeetable_hour_the_same_gains(seed, monkeypatch):
    problem, stability = random_problem(seed), Stability("norm")
    from_all = infeasible.least_excess(problem, *stability.s_range(problem.networks))
    monkeypatch.setattr(infeasible, "_MOST_WORK", 0)
    assert infeasible._tails(problem, problem.blocks[0])[1] < 0.65
    assert infeasible.least_excess(problem, *stability.s_range(problem.networks)) == from_all


def test_verification_corrects_a_model_that_is_too_hopeful(scenario, monkeypatch):
    network = Sampler.network

    def hopeful(*arguments, **options):
        true = network(*arguments, **options)
        return replace(true, x_rows=1.25 * true.x_rows)

    monkeypatch.setattr(Sampler, "network", hopeful)
    optimizer, forecast, _ = hour_problem(scenario(feeder__case="lv42", design__verify=True), 12)
    report = optimizer.design(12 * 3600, forecast).report
    assert report.corrections >= 1 and report.status == "optimal"
    assert report.verified_risk < report.verified_bound <= 0.05


@pytest.mark.parametrize("seed", range(10))
def test_the_resolvent_equals_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 60)
    root, skew = rng.normal(size=(size, rng.integers(1, size + 1))), rng.normal(size=(size, size))
    x = (root @ root.T + seed % 2 * (skew - skew.T)) / size  # often singular, or unsymmetric
    for row in (rng.normal(size=size), x[0], np.zeros(size)):
        resolvent = Resolvent(x, row)
        for s in (1e4, 1, 1e-3, 0.1):
            expected = np.linalg.solve(x.T + s * np.eye(size), row)
            assert resolvent(s) == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_the_confidence_bound_is_clopper_pearsons():
    for failures in (0, 4, 200):
        interval = stats.binomtest(failures, 200, alternative="less").proportion_ci(0.95)
        assert upper_bound(failures, 200) == pytest.approx(interval.high)


def test_each_family_has_its_own_epsilon(scenario):
    def s(**changes):
        optimizer, forecast, _ = hour_problem(scenario(**changes), 12)
        return optimizer.design(12 * 3600, forecast).report.s

    assert (
        s() == s(design__epsilon_v_min=0.4) < s(design__epsilon_v_max=0.4) == s(design__epsilon=0.4)
    )


def test_night_needs_no_control_and_too_few_vars_are_flagged(scenario, tmp_path):
    night = voltvar.design(scenario(time__start="02:00"), tmp_path / "night").table("gains")
    assert night[["status", "eta", "alpha"]].values.tolist() == [["no_control", 0, 1]]
    path = scenario(
        control__q_limit=0.1,
        forecast__pv_error=0.2,
        profiles={"pv": 0.7, "load": 0.3},
        limits__v_max_pu=1.045,
    )
    result = voltvar.run(path, tmp_path / "noon", engine="direct")
    hour = result.table("gains").iloc[0]
    assert hour.status == "infeasible" and 0.05 < hour.epsilon_met < 1
    assert "infeasible" in set(result.table("events").event)
    again = voltvar.design(path, tmp_path / "again", overrides={"design.epsilon": hour.epsilon_met})
    assert again.table("gains").status[0] == "optimal"


def test_one_tiny_der_does_not_make_an_hour_give_up_on_the_voltages(scenario, tmp_path):
    (tmp_path / "tiny.csv").write_text("bus,kva\n" + "b,0.03\n" * 8)
    path = scenario(ders__table="tiny.csv", **STEADY)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    assert result.table("gains").epsilon_met.tolist() == [1, 1]
    assert result.summary["violation_fraction"] <= 0.02


def test_only_planned_switching_changes_the_design(scenario, tmp_path):
    def s(name, switching):
        path = scenario(time__start="13:00", switching=switching, limits__v_max_pu=1.018)
        return voltvar.design(path, tmp_path / name).table("gains").s[0]

    event = {"time": "13:00", "open": "two"}
    assert s("none", []) == s("unplanned", [event | {"planned": False}]) < s("planned", [event])


@pytest.mark.parametrize("law", ["incremental", "band"])
def test_noise_and_delay_slow_the_loop_but_keep_it_calm(scenario, tmp_path, law):
    results = [
        voltvar.run(
            scenario(
                control={"law": law, **more}, time__duration="4min", limits__v_max_pu=1.04, **STEADY
            ),
            tmp_path / str(i),
            engine="direct",
        )
        for i, more in enumerate([{}, {"delay": "1s", "noise_pu": 0.001}])
    ]
    clean, rough = (result.trace("extremes").v_max_pu.iloc[-600:] for result in results)
    assert results[1].table("gains").eta[0] < 0.2 * results[0].table("gains").eta[0]
    assert 0 < rough.std() < 5e-4 and rough.mean() == pytest.approx(clean.mean(), abs=1e-3)


def test_an_extra_delay_is_allowed_for_but_not_simulated(scenario, tmp_path):
    sensed, allowed = (
        voltvar.run(scenario(**{key: "500ms"}), tmp_path / key, engine="direct")
        for key in ("control__delay", "design__extra_delay")
    )
    gains = allowed.table("gains").iloc[0]
    assert gains.eta == sensed.table("gains").eta[0] < 0.3
    q, v = allowed.trace("ders")["q_kvar:pvc.2"].values, allowed.trace("voltages")["c.2"].values
    law = (1 - (1 - gains.eta) * gains.alpha) * q + gains.eta * gains.base_kva * (1 - v)
    assert q[1:20] == pytest.approx(law[:19], abs=1e-4)


def test_the_yardstick_matches_a_general_solver_on_the_ac_model(scenario):
    study = study_of(scenario(limits__v_max_pu=1.04))
    feeder, sampler = study.feeder, Sampler(study.feeder, 100, 1)
    feeder.engine.command("Set tolerance=1e-11")
    state = sampler.samples(np.array([[0.3]]), np.array([[0.8]]))
    network = sampler.network(state, "ac", False)
    ours, v_rows = optimum(sampler, network, state, study.scenario.limits)

    def headroom(q_kvar):
        feeder.injections.set_ders(state.p_kw[0], q_kvar)
        feeder.solve()
        return 100 * (1.04 - feeder.topology.judged_meter(feeder.network.volts))

    theirs = optimize.minimize(
        lambda q: q @ q,
        np.zeros(7),
        method="SLSQP",
        options={"eps": 1e-4},
        constraints={"type": "ineq", "fun": headroom},
    )
    assert theirs.fun > 1 and ((100 * ours.q) ** 2).sum() == pytest.approx(theirs.fun, rel=0.01)
    assert v_rows.max() == pytest.approx(1.04, abs=3e-5)


@pytest.mark.parametrize("law", ["incremental", "band"])
def test_curtailment_on_a_resistive_feeder_does_not_chatter(scenario, tmp_path, monkeypatch, law):
    cable = SMALL_FEEDER.replace("x1=0.3", "x1=0.02").replace("x0=0.6", "x0=0.02")
    path = scenario(
        feeder=cable.replace("=0.012", "=0.002"),
        profiles={"pv": 0.95, "load": 0.2},
        control={"law": law, "base_kva": 1000},
        protection__enabled=False,
        time={"start": "12:00", "duration": "60s"},
    )

    def swing(name):
        result = voltvar.run(path, tmp_path / name, engine="direct")
        assert result.summary["curtailed_kwh"] > 0.01
        return result.trace("extremes").v_max_pu.iloc[-50:].diff().abs().max()

    assert swing("calm") < 5e-4
    monkeypatch.setattr(
        designer, "calm_eta", lambda block, output, setting, eta, delay: (eta, True)
    )
    assert swing("rash") > 2 * 5e-4
