"""What a user should hear about settings that are valid, but may not do what was meant."""

from collections import defaultdict
from collections.abc import Sequence

from ...notes import Notes, listed
from ...scenario import Scenario
from ..codes import PRESETS, TRIPS, range_problems
from ..config import InverterConfig
from .choice import STANDARD

_PAPER_KEYS = ("instant_pu", "sustained_pu", "sustained_time", "reconnect_time")


def note_idle_keys(scenario: Scenario, configs: Sequence[InverterConfig], notes: Notes) -> None:
    """Note the keys that were changed and have no effect on these DERs."""

    def changed(table: str, keys: Sequence[str]) -> str:
        section = getattr(scenario, table)
        fields = type(section).model_fields
        return listed(
            [f"{table}.{k}" for k in keys if getattr(section, k) != fields[k].default], len(keys)
        )

    laws = {config.law for config in configs}
    if scenario.protection.preset in TRIPS and (keys := changed("protection", _PAPER_KEYS)):
        notes.change("control", f'{keys}: not used, as protection.preset is not "paper".')
    var_keys = ("v_pu", "q_share", "response_time", "power_factor", "priority")
    has_watt = any(config.curve.volt_watt for config in configs)
    if STANDARD not in laws and (keys := changed("curve", ("preset",) * (not has_watt) + var_keys)):
        notes.change(
            "control",
            f'{keys}: not used, as no DER has the law "curve". Set control.law = "curve".',
        )
    if STANDARD in laws and "droop" not in laws and scenario.control.response_time:
        notes.change(
            "control",
            'control.response_time is for the law "droop". The curve has curve.response_time.',
        )
    if tripped_first := [
        config.name
        for config in configs
        if config.protection and config.trips is None and config.curve.volt_watt
        if config.curve.volt_watt.v_pu[0] >= config.instant_pu
    ]:
        notes.info(
            "control",
            f"Volt/Watt never acts on {listed(tripped_first, noun='DER')}, as the paper's "
            f"protection trips first, at {configs[0].instant_pu:g} pu. "
            "Set protection.preset to a grid code's.",
        )


def range_warnings(configs: Sequence[InverterConfig], notes: Notes) -> None:
    """Add a warning for each way in which settings leave their grid code's ranges."""
    found: dict[tuple[str, str], list[str]] = defaultdict(list)
    for config in configs:
        if config.curve.preset and (problems := range_problems(config.curve)):
            found[PRESETS[config.curve.preset].title, "; ".join(problems)].append(config.name)
    warnings = [
        f"The settings of {listed(ders, noun='DER')} are outside the ranges of {title}: {problems}."
        for (title, problems), ders in found.items()
    ]
    if len(warnings) > 5:
        others = [der for ders in list(found.values())[4:] for der in ders]
        warnings[4:] = [
            f"The settings of another {listed(others, noun='DER')} are outside their code's ranges."
        ]
    for text in warnings:
        notes.warn("control", text)
