"""Our models of loads and generators against the powers that OpenDSS gives them."""

import numpy as np
import pytest

from voltvar.feeder.elements.load_models import read_legs, voltage_factors
from voltvar.feeder.engine import Engine

LOAD = "cvrwatts=0.7 cvrvars=2.5 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.6] vlowpu=0.45"


@pytest.mark.parametrize(
    ("kind", "model"), [*(("load", m) for m in range(1, 9)), ("generator", 1), ("generator", 2)]
)
def test_each_model_from_a_deep_sag_to_a_swell(kind, model):
    engine = Engine()
    engine.command("New Circuit.stiff basekv=0.4 mvasc3=1e6 mvasc1=1e6")
    engine.command(
        f"New {kind}.one bus1=sourcebus kv=0.4 kw=30 kvar=12 model={model} vminpu=0.9 vmaxpu=1.08 "
        + LOAD * (kind == "load")
    )
    for v_pu in (0.3, 0.55, 0.8, 0.95, 1.05, 1.2):
        engine.set("vsource.source", "pu", v_pu)
        engine.command("Solve")
        handles = [engine.handle() for _ in engine.each(kind)]
        legs = read_legs(engine, handles, generators=kind == "generator", first=0)
        powers = np.abs(engine.circuit.ActiveCktElement.TotalPowers)
        ours = voltage_factors(legs, np.full(3, v_pu)).mean(0) * [30, 12]
        assert ours == pytest.approx(powers, abs=1e-3)
