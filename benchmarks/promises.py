"""Check a scenario's designs: on fresh samples of the AC model, and with the other solver.

python benchmarks/promises.py SCENARIO [KEY=VALUE ...]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from voltvar.clock import format_clock
from voltvar.closed_loop.response import Setting
from voltvar.feeder.model import Feeder
from voltvar.optimizer.hourly.designer import Optimizer
from voltvar.optimizer.hourly.sampling import Sampler
from voltvar.simulation.study import open_study

DRAWS = 5  # of design.samples members each, per forecast interval


def main(path: Path, overrides: list[str]) -> None:
    study = open_study(path, overrides)
    scenario, limits = study.scenario, study.scenario.limits
    scalar = Optimizer(scenario, Feeder(scenario))
    sca = Optimizer(open_study(path, [*overrides, "design.solver=sca"]).scenario, Feeder(scenario))
    sampler = Sampler(study.feeder, scenario.control.base_kva, scenario.control.q_limit)
    print("period    status      voltage risk  q risk  sca/scalar - 1  sca time  sca monotone")
    for start_s in scenario.timeline.updates(scenario.design.period):
        forecast = study.forecaster.issue(start_s)
        design, other = scalar.design(start_s, forecast), sca.design(start_s, forecast).report
        s, v_risk, q_risk = design.report.s or np.inf, 0.0, 0.0
        for interval in (e for e in forecast if e.start_s < design.gains.end_s):
            span = start_s, interval.start_s, interval.end_s
            draws = [study.forecaster.ensemble(*span, draw=i + 1) for i in range(DRAWS)]
            fresh = replace(
                interval,
                load=np.vstack([d.load for d in draws]),
                pv=np.vstack([d.pv for d in draws]),
            )
            samples = sampler.samples(fresh.load, fresh.pv)
            block = sampler.block(sampler.network(samples, "ac", with_p=True), samples)
            v = sampler.settle(block, samples, Setting(s)).v_rows
            outside = np.vstack([v > limits.v_max_pu, v < limits.v_min_pu])
            q, network = block.equilibrium(s)[0], block.network
            saturated = (q > network.q_max[:, None]) | (q < network.q_min[:, None])
            v_risk, q_risk = (
                max(v_risk, outside.mean(1).max()),
                max(q_risk, saturated.mean(1).max()),
            )
        log = other.sca or []
        monotone = all(row.constraint <= 0 for row in log)
        monotone &= bool((np.diff([row.cost for row in log]) <= 0).all())
        gap = other.s / s - 1 if other.s else 0.0
        print(
            f"{format_clock(start_s)}  {design.report.status:<12}{v_risk:>12.1%}{q_risk:>8.1%}"
            f"{gap:>16.3%}{other.solve_s:>8.1f} s  {monotone}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(Path(sys.argv[1]), sys.argv[2:])
