"""Random feeders against plain OpenDSS in its own time-series modes."""

import numpy as np
import pytest
from random_feeders import INTERVAL_S, POINTS, random_model
from support import study_of, write_scenario

from voltvar.inputs.opendss.context import new_context

START_S, STEP_S = 9 * 3600, 60


def plain_voltages(model):
    """Node voltages by name, at each point of one repetition of the shapes."""
    dss = new_context(model)
    for line in model.text.splitlines():
        dss.Text.Command = line
    circuit, found = dss.ActiveCircuit, []
    dss.Text.Command = f"Set stepsize={STEP_S} number=1 tolerance=1e-9 maxiterations=200"
    new_year_s = 86400 * (model.date.timetuple().tm_yday - 1) if model.mode == "yearly" else 0
    # One repetition first, so that each inverter has cut in or out, and with the charge kept.
    period = POINTS * INTERVAL_S // STEP_S
    circuit.Solution.dblHour = (new_year_s + START_S - (period + 1) * STEP_S) / 3600
    dss.Text.Command = "Storage.e.enabled=no"
    for step in range(-period, period):
        if step == 0:
            dss.Text.Command = "Storage.e.enabled=yes"
        circuit.Solution.Solve()
        if step >= 0 and step * STEP_S % INTERVAL_S == 0:
            volts = np.array(circuit.YNodeVarray).view(complex)
            if not circuit.Solution.Converged:  # a load is on a jump of its model
                volts *= np.nan
            found.append(dict(zip(circuit.YNodeOrder, volts, strict=True)))
    return found


def largest_difference(model, folder):
    study = study_of(
        write_scenario(
            folder,
            model.text,
            control={"law": "none"},
            ders={"rule": "auto", "adopt": model.adopt},
            profiles={"load": "feeder", "pv": "feeder" if model.adopt else 0},
            time={"date": model.date, "start": "09:00", "duration": "2h"},
        )
    )
    feeder, profiles, gaps = study.feeder, study.profiles, []
    time_s = START_S + INTERVAL_S * np.arange(POINTS, dtype=float)
    rows = profiles.schedule(time_s) if profiles.schedule else [None] * POINTS
    available_kw = feeder.ders.per_phase(feeder.ders.available_kw(profiles.pv(time_s)))
    for plain, *state in zip(
        plain_voltages(model), profiles.load(time_s), rows, available_kw, strict=True
    ):
        feeder.injections.set_loads(*state[:2])
        feeder.injections.set_ders(state[2], 0 * state[2])
        feeder.solve()
        feeder.audit()
        theirs = np.array([plain[name] for name in feeder.engine.circuit.YNodeOrder])
        gaps.append(
            np.abs(feeder.network.volts[1:] / theirs - 1).max()
            if np.isfinite(theirs).all()
            else np.nan
        )
    assert np.isfinite(gaps).sum() > POINTS / 2
    return np.nanmax(gaps)


@pytest.mark.parametrize("seed", range(30))
def test_a_random_feeder_follows_its_time_series_as_opendss_does(seed, tmp_path):
    assert largest_difference(random_model(seed), tmp_path) < 5e-6
