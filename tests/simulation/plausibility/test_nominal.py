import re

import pytest
from support import PUBLIC_FEEDERS, cli

import voltvar
from voltvar.feeder import Feeder
from voltvar.notes import Notes
from voltvar.scenario import load_scenario
from voltvar.simulation.plausibility import doubt_regulators, doubt_voltages

from .feeders import MODEL


def doubts(path):
    scenario, notes = load_scenario(path, []), Notes()
    feeder = Feeder(scenario)
    before = feeder.network.controls.positions()
    doubt_regulators(scenario, feeder, notes)
    doubt_voltages(scenario, feeder, notes)
    assert feeder.network.controls.positions() == before
    return " ".join(notes.lines())


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("RegControl.boost.enabled=no", "no RegControl acts"),
        ("Set controlmode=off", "controlmode=off"),
        ("RegControl.boost.ptratio=45", "at its lowest tap"),
        ("Edit RegControl.boost winding=1 tapwinding=2", "at its (highest|lowest) tap"),
        ("Edit RegControl.boost winding=1 tapwinding=2 vreg=117 band=4", "stays there"),
        ("RegControl.boost.maxtapchange=0", "stays there"),
        ("RegControl.boost.band=120", "stays there"),
        ("Line.trunk.bus1=before", "No load is fed"),
    ],
)
def test_a_regulator_that_does_not_regulate_is_flagged(scenario, edit, cause):
    said = doubts(scenario(feeder=MODEL + edit))
    assert re.search(f"transformer.boost: this regulator does not regulate. [^.]*{cause}", said)


@pytest.mark.parametrize(
    ("edit", "keys"),
    [
        ("", {}),
        ("Line.feed.length=20", {}),  # out of taps at nominal load only
        ("", {"feeder__taps": {"boost": 0}}),
        ("Set controlmode=off\nTransformer.boost.taps=[1 1.05]", {}),
        ("Edit RegControl.boost vreg=121 r=3 x=4 ctprim=300", {}),
    ],
)
def test_one_that_works_or_is_fixed_on_purpose_is_not(scenario, edit, keys):
    assert "regulator does not" not in doubts(scenario(feeder=MODEL + edit, **keys))


def test_a_model_far_outside_the_limits_is_not_called_ready(scenario):
    assert not voltvar.check(scenario(feeder=MODEL)).model_in_doubt
    found = voltvar.check(scenario(feeder=MODEL + "Line.south.length=25"))
    assert found.model_in_doubt and "far outside the limits: s2." in found.warnings[0]


@pytest.mark.slow
def test_the_command_says_so_last(scenario):
    done = cli("check", scenario(feeder=MODEL + "RegControl.boost.enabled=no"))
    assert done.returncode == 0 and "in doubt" in done.stdout.splitlines()[-1]
    assert "ready" not in done.stdout


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("master", PUBLIC_FEEDERS)
def test_the_public_feeders_regulators_pass(reference_data, scenario, master):
    said = doubts(scenario(feeder=f'Redirect "{reference_data}/feeders/{master}"'))
    assert not said
