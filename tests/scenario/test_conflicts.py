import pytest

from voltvar.errors import InputError
from voltvar.scenario.file import load_scenario


def test_all_conflicts_are_reported_in_the_order_of_the_tables(scenario):
    path = scenario(
        capacity__step="7s",
        tune__loop_step="7s",
        federation__hosts=["a"],
        design__period="45min",
        protection__instant_pu=1.0,
        site__latitude=40,
        profiles__load_map="map.csv",
        control__delay="250ms",
        time__settled=True,
        time__step="7s",
    )
    with pytest.raises(InputError) as refusal:
        load_scenario(path)
    assert [text.removeprefix(f"{path}: ").split(":")[0] for text in refusal.value.problems] == [
        "control.delay",
        "time.duration",
        "profiles.load_map",
        "site.longitude",
        "protection.instant_pu",
        "design.period",
        "federation.hosts",
        "tune.loop_step",
        "capacity.step",
    ]
