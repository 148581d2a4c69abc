"""The yardstick: the paper's problem P0, solved centrally with perfect knowledge.

It is the least sum of q squared that keeps every judged voltage within limits, at instants spread
over the run. Each is a quadratic programme on the linear model, repeated with the voltages of an
AC power flow at its answer until the two agree.
"""

import math
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from ..closed_loop import DerOutput, LinearNetwork, plain_inverter
from ..errors import RunError
from ..feeder.compiled.cases import Cases
from ..optimizer.hourly.sampling import Sampler
from ..recording import YardstickSummary, folder as files
from ..scenario import Limits, Switching
from .description import begin_result
from .study import Study

INSTANT_S = 60.0
_FEWEST_INSTANTS, _PER_LINEARISATION = 60, 15
_AGREE_PU, _MOST_FLOWS = 2e-5, 20
_MET_PU = 1e-7
_SLACK_PRICE = 1e4  # far above any marginal cost, so used only where nothing is feasible


def least_q(network: LinearNetwork, rho: np.ndarray, limits: Limits, rows: set[int]) -> np.ndarray:
    """Minimise |q|^2 with X q + rho in limits. `rows` gathers those found to bind."""
    q, x = np.zeros(len(network.q_max)), network.x_rows
    if not (network.q_max > network.q_min).any():
        return q
    for round_number in range(100):
        v = rho + x @ q
        excess = np.maximum(v - limits.v_max_pu, limits.v_min_pu - v)
        new = [
            i for i in np.argsort(-excess)[:200].tolist() if excess[i] > _MET_PU and i not in rows
        ]
        if not new and (round_number or excess.max() <= _MET_PU):
            break
        rows.update(new[:12])
        kept = sorted(rows)
        # In units that make q and the voltage errors both about 1.
        unit = float((network.q_max - network.q_min).mean()) / 2
        y, slack = cp.Variable(len(q)), cp.Variable(len(kept), nonneg=True)
        moved = 100 * unit * x[kept] @ y
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(y) + _SLACK_PRICE * cp.sum(slack)),
            [
                moved <= 100 * (limits.v_max_pu - rho[kept]) + slack,
                moved >= 100 * (limits.v_min_pu - rho[kept]) - slack,
                y <= network.q_max / unit,
                y >= network.q_min / unit,
            ],
        )
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError as error:
            raise RunError(f"the yardstick's solver failed ({error}).") from None
        q = np.clip(unit * np.asarray(y.value), network.q_min, network.q_max)
    return q


def optimum(
    sampler: Sampler, network: LinearNetwork, states: Cases, limits: Limits
) -> tuple[DerOutput, np.ndarray]:
    """P0 for each state of the feeder, and the judged voltages that it gives on the AC model."""
    block, count = sampler.block(network, states), len(states.load)
    rho, v_rows, binding = block.rho_rows.copy(), block.rho_rows.copy(), set[int]()
    q, going = np.zeros_like(block.rho_der), np.arange(count)

    def output() -> DerOutput:
        room = np.sqrt(np.maximum(network.rating[:, None] ** 2 - q * q, 0))  # vars have priority
        return DerOutput(q, np.maximum(block.available - room, 0), np.zeros(count))

    for _ in range(_MOST_FLOWS):
        for i in going:
            q[:, i] = least_q(network, rho[:, i], limits, binding)
        if not (going := going[q[:, going].any(0)]).size:
            break
        v_rows[:, going] = sampler.flows(states.take(going), output().take(going))[0]
        before, rho[:, going] = rho[:, going], v_rows[:, going] - network.x_rows @ q[:, going]
        going = going[np.abs(rho[:, going] - before).max(0) >= _AGREE_PU]
    return output(), v_rows


def _groups(time_s: np.ndarray, events: list[Switching]) -> list[np.ndarray]:
    """The instants, in runs that share a topology and a linearisation."""
    switched = np.searchsorted(time_s, [event.time for event in events])
    starts = np.union1d(switched, np.arange(0, len(time_s), _PER_LINEARISATION))
    return [group for group in np.split(time_s, starts) if group.size]


@threadpool_limits.wrap(limits=1)
def run_yardstick(study: Study, folder: Path, progress: Callable[[int, int], None]) -> None:
    scenario, feeder, limits = study.scenario, study.feeder, study.scenario.limits
    begun = begin_result(folder, study, "yardstick")
    count = max(math.ceil(scenario.time.duration / INSTANT_S), _FEWEST_INSTANTS)
    span_s, base_kva = scenario.time.duration / count, scenario.control.base_kva
    phases = [
        plain_inverter(der.kva / der.phases, kvar_inject=inject, kvar_absorb=absorb, p_max_kw=kw)
        for der in study.inverters
        for kw, inject, absorb in [np.divide(der.limits(), der.phases)] * der.phases
    ]
    sampler = Sampler(feeder, base_kva, 1.0, phases, scenario.feeder)
    events = list(scenario.switching)
    totals, instants_s = (
        list[tuple[float, ...]](),
        scenario.time.start + (np.arange(count) + 0.5) * span_s,
    )
    for time_s in _groups(instants_s, events):
        while events and events[0].time <= time_s[0]:
            feeder.switch(events.pop(0))
        states = sampler.realised(study.profiles, time_s, feeder.network.controls.positions())
        network = sampler.network(states.take(np.array([0])), "ac", with_p=False)
        best, v_rows = optimum(sampler, network, states, limits)
        q, shed = best.q * base_kva, best.curtailed * base_kva
        totals += zip(
            np.abs(q).sum(0), (q * q).sum(0), shed.sum(0), v_rows.min(0), v_rows.max(0), strict=True
        )
        progress(len(totals), count)
    reactive_kvar, q_squared_kvar2, curtailed_kw, low_pu, high_pu = np.transpose(totals)
    files.append_columns(
        folder,
        "yardstick",
        time_s=instants_s,
        reactive_kvar=reactive_kvar,
        q_squared_kvar2=q_squared_kvar2,
        curtailed_kw=curtailed_kw,
        v_min_pu=low_pu,
        v_max_pu=high_pu,
    )
    outside_pu = np.maximum(high_pu - limits.v_max_pu, limits.v_min_pu - low_pu)
    begun.set_notes(study.notes + sampler.flow.notes)
    summary = YardstickSummary(
        **begun.as_json(),
        status="complete",
        reactive_kvarh=reactive_kvar.sum() * span_s / 3600,
        q_squared_kvar2h=q_squared_kvar2.sum() * span_s / 3600,
        curtailed_kwh=curtailed_kw.sum() * span_s / 3600,
        instants=count,
        violation_fraction=float(np.mean(outside_pu > 1e-4)),
    )
    files.write_summary(folder, summary)
