"""The scenario's [curve] table, as settings by name."""

from ...scenario import Scenario
from ..codes import DEFAULT_PRESET
from ..curves import Curve
from . import parameters as names
from .choice import FROM_MODEL
from .parameters import Ratings, SettingChanges, changed_curve, stated, with_preset


def common_curve(scenario: Scenario, ratings: Ratings | None = None) -> Curve:
    """The preset with the keys' changes, for a DER of these ratings if the code minds them."""
    preset = DEFAULT_PRESET if scenario.curve.preset == FROM_MODEL else scenario.curve.preset
    curve = with_preset(Curve(), preset, ratings)
    return changed_curve(curve, scenario_changes(scenario), ratings)


def scenario_changes(scenario: Scenario) -> SettingChanges:
    """The keys that are set, but for the preset."""
    keys = scenario.curve
    numbers = {
        "response_s": keys.response_time,
        "power_factor": keys.power_factor,
        "watt_response_s": keys.volt_watt_response_time,
    }
    for group, values in (
        (names.V_NAMES, keys.v_pu),
        (names.Q_NAMES, keys.q_share),
        (names.WATT_V_NAMES, keys.volt_watt_v_pu),
        (names.WATT_P_NAMES, keys.volt_watt_p_share),
        (names.WATT_VAR_P_NAMES, keys.watt_var_p_share),
        (names.WATT_VAR_Q_NAMES, keys.watt_var_q_share),
        (names.COS_PHI_P_NAMES, keys.cos_phi_p_share),
        (names.COS_PHI_PF_NAMES, keys.cos_phi_power_factor),
    ):
        numbers |= dict(zip(group, values or (), strict=False))
    switches = {
        "fewer_vars_at_low_power": keys.fewer_vars_at_low_power,
        "volt_watt": keys.volt_watt,
        "watt_var": keys.watt_var,
        "cos_phi": keys.cos_phi,
    }
    return SettingChanges(stated(numbers), stated({"priority": keys.priority}), stated(switches))


def with_stated_responses(changes: SettingChanges, scenario: Scenario) -> SettingChanges:
    """A response time that a file marks as assumed gives way to the scenario's."""
    given = scenario_changes(scenario).numbers
    for prefix in ("", "watt_"):
        time, assumed = f"{prefix}response_s", f"{prefix}response_assumed"
        if changes.switches.get(assumed) and time in given:
            changes |= SettingChanges({time: given[time]}, switches={assumed: False})
    return changes
