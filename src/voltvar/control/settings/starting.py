"""The keys that `init` writes for a grid code, where a key's default would not suit it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...notes import Notes
from ...scenario import Scenario
from ..codes import PRESETS, TRIPS_IN_VOLTS
from ..config import InverterConfig
from .advice import guaranteed_share
from .supply import STANDARDS, standard_with


def code_keys(stated: Mapping[str, Any], notes: Notes) -> dict[str, Any]:
    """The limits and the protection that go with a code in volts, as tables of a scenario.

    `stated` has the user's own keys, which have not been checked yet, and which prevail.
    """

    def word(table: str, key: str) -> str:
        keys = stated.get(table)
        return str(keys.get(key, "")) if isinstance(keys, dict) else ""

    preset, judged_by = word("curve", "preset"), word("curve", "judged_by")
    standard = standard_with(
        preset, word("protection", "preset"), judged_by * (judged_by in STANDARDS)
    )
    if standard.nominal_v is None:
        return {}
    keys: dict[str, Any] = {
        "limits": {"v_min_pu": standard.v_min_pu, "v_max_pu": standard.v_max_pu}
    }
    if not (word("limits", "v_min_pu") or word("limits", "v_max_pu")):
        notes.info(
            "control",
            f"The limits are those of {standard.title}, in pu of {standard.nominal_v:g} V.",
        )
    if preset in PRESETS and (family := preset.partition("-")[0]) in TRIPS_IN_VOLTS:
        keys["protection"] = {"preset": family}
    return keys


def var_share_keys(
    scenario: Scenario, configs: Sequence[InverterConfig], notes: Notes
) -> dict[str, Any]:
    """`tune.max_q_share` at what the grid code guarantees, unless the study says more."""
    share = guaranteed_share(scenario, configs)
    if not share or "max_q_share" in scenario.tune.model_fields_set:
        return {}
    notes.info(
        "design",
        f"`tune` asks for no more vars than the grid code guarantees, {100 * share:.3g} % of the "
        "kVA. If all of your inverters have more, raise tune.max_q_share.",
    )
    return {"tune": {"max_q_share": share}}
