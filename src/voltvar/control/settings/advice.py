"""What a user should hear about settings that are valid, but may not do what was meant."""

from collections import defaultdict
from collections.abc import Sequence

from ...notes import Notes, listed
from ...scenario import Scenario
from ..codes import DEFAULT_PRESET, PRESETS, TRIPS, range_problems
from ..config import InverterConfig
from .choice import STANDARD
from .legal import asked_shares

_PAPER_KEYS = ("instant_pu", "sustained_pu", "sustained_time", "reconnect_time")
# The keys of [curve] that say how the vars are set.
VAR_MODE_KEYS = (
    "v_pu",
    "q_share",
    "power_factor",
    "watt_var",
    "watt_var_p_share",
    "watt_var_q_share",
    "cos_phi",
    "cos_phi_p_share",
    "cos_phi_power_factor",
)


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
    var_keys = (*VAR_MODE_KEYS, "response_time", "priority")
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


def note_on_presets(configs: Sequence[InverterConfig], notes: Notes) -> None:
    """Say what a user should know of a grid code's preset before relying on it."""
    if any(config.curve.preset == "as4777-nz" for config in configs):
        notes.info(
            "control",
            '"as4777-nz" is New Zealand\'s older profile. Since 13 November 2025 its range is '
            "230 V ± 10 %, and its Electricity Engineers' Association advises the Australian "
            "settings.",
        )
    if any(config.curve.preset == "vde4105" for config in configs):
        notes.info(
            "control",
            'We have no source for the ranges that "vde4105" allows, so those of IEEE 1547, '
            "category B, are assumed. Check any curve but its default against the code itself.",
        )
    assumed = [c.curve for c in configs if c.curve.response_assumed and c.curve.preset]
    for preset, response_s in dict.fromkeys((c.preset, c.response_s) for c in assumed):
        notes.info(
            "control",
            f"{PRESETS[preset].title} gives us no response time to set. Runs take "
            f"{response_s:g} s, and `check` and `tune` ask for stability with no lag at all. "
            "State your inverters' own as curve.response_time.",
        )


def states_var_limits(config: InverterConfig) -> bool:
    """Whether the model, the DER table or the scenario limits its vars, both ways."""
    return max(config.limits()[1:]) < config.kva * (1 - 1e-9)


def guaranteed_share(scenario: Scenario, configs: Sequence[InverterConfig]) -> float | None:
    """The vars that the scenario's grid code guarantees, as a share of the kVA.

    Where that depends on a DER's size, it is the largest. None if every DER states its own limits.
    """
    code = PRESETS.get(scenario.curve.preset) or PRESETS[DEFAULT_PRESET]
    unstated = [config for config in configs if not states_var_limits(config)]
    shares = (code.for_der(c.kva, c.limits()[0]).guaranteed_share for c in unstated)
    return max(shares, default=None)


def warn_of_unstated_vars(
    scenario: Scenario, configs: Sequence[InverterConfig], notes: Notes
) -> None:
    """Warn if a design may ask for more vars than the DERs are known to have.

    `scenario` must be as the user gave it, as a copy no longer knows which keys were left out.
    """
    if "max_q_share" in scenario.tune.model_fields_set:
        return
    if (share := guaranteed_share(scenario, configs)) is not None:
        notes.warn(
            "design",
            f"tune.max_q_share is left out, so curves may ask for {scenario.tune.max_q_share:.0%} "
            f"of the kVA as vars. Many real inverters stop at 50 or 60 %, and the grid code "
            f"guarantees {100 * share:.3g} %. Set tune.max_q_share = {share:g}, or state each "
            "DER's var limits.",
        )


def nameplate_warnings(configs: Sequence[InverterConfig], notes: Notes) -> None:
    """Warn of settings that ask for more vars than their DERs have."""
    past: list[tuple[float, float, str, str]] = []
    for config in configs:
        if config.is_standard and not config.curve.of_spare_vars:
            has = (most / config.kva for most in config.limits()[1:])
            sides = zip(asked_shares(config), has, ("inject", "absorb"), strict=True)
            past += [(x, most, side, config.name) for x, most, side in sides if x > most + 1e-6]
    if past:
        asked, most, side, name = max(past, key=lambda one: one[0] - one[1])
        notes.warn(
            "control",
            f"The settings of {listed((one[3] for one in past), noun='DER')} ask for vars past "
            f"the nameplate: {name} is to {side} {100 * asked:.4g} % of its kVA, and has "
            f"{100 * most:.4g} %. The study stops at the limit, and an inverter may refuse the "
            "settings. Lower the curve's vars, or raise control.q_limit or the DER's own limit.",
        )


def range_warnings(configs: Sequence[InverterConfig], notes: Notes) -> None:
    """Add a warning for each way in which settings leave their grid code's ranges."""
    nameplate_warnings(configs, notes)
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
