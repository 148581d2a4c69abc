"""The names that `compare --strategy` takes, each as the keys that it sets."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...errors import InputError, suggest
from ...scenario import Scenario, as_assignments
from ..codes import DEFAULT_PRESET, PRESETS
from ..laws import BUILT_IN
from .choice import FROM_MODEL
from .supply import standard_of

PAPER_STRATEGIES = ("incremental-0.05", "incremental-0.2", "droop", "droop-5s", "none")
_LAW = re.compile(r"(\w+)(?:-([\d.]+(?:e-?\d+| ?[a-z]*)))?")
_KEPT = {"volt_watt", "priority", "fewer_vars_at_low_power", "judged_by"}
_TUNED = "settings.csv"  # a folder that `tune` wrote stands for this file in it
_EDITS = "network.dss"


def strategy_overrides(name: str, scenario: Scenario | None = None) -> list[str]:
    """The "key=value" overrides for a law, a grid code's preset, or a settings file or folder.

    Parameters
    ----------
    name
        Such as "band-0.2", "droop-5s", "hawaii-14h" or "tuned/settings.csv". A path is taken from
        the working directory. Settings from `tune` bring its changes to the network with them.
    scenario
        What the overrides go on. A preset drops its points and settings files, and keeps whether
        Volt/Watt is on, the priority, the vars at low power, and the standard that judges it.
    """
    if name.lower() in (*PRESETS, FROM_MODEL):
        kept = scenario.curve.model_dump(include=_KEPT, exclude_none=True) if scenario else {}
        if scenario and (standard := standard_of(scenario)) != standard_of(scenario, name.lower()):
            kept["judged_by"] = standard.name  # so that all strategies have the same 1 pu
        return ["control.law=curve", *as_assignments({"curve": {**kept, "preset": name.lower()}})]
    if name == "none":
        return ["control.law=none", "curve.volt_watt=false"]
    if (found := _LAW.fullmatch(name)) and found[1] in BUILT_IN:
        law, setting = found.groups()
        if law == "droop":
            return ["control.law=droop", f"control.response_time={setting or 0}"]
        if not setting or BUILT_IN[law].needs_gains:
            return [f"control.law={law}"] + [f"design.epsilon={setting}"] * bool(setting)
    if name and os.path.exists(path := Path(os.path.expanduser(name))):
        path = path / _TUNED if (path / _TUNED).is_file() else path
        quoted = json.dumps(str(path.resolve()), ensure_ascii=False)
        return ["control.law=curve", f"curve.settings={quoted}", *_edits_with(path, scenario)]
    raise InputError(
        f"no strategy or settings file '{name}'.{suggest(name, [*PRESETS, *PAPER_STRATEGIES])} "
        "Use incremental or band, with an epsilon as in band-0.2; droop, with a response time as "
        f"in droop-5s; none; curve; a preset ({', '.join(PRESETS)}, {FROM_MODEL}); or the path of "
        "a settings table or folder. For your own law, sweep control.law."
    )


def _edits_with(settings: Path, scenario: Scenario | None) -> list[str]:
    """The override for the changes to the network that `tune` or `export` wrote with settings."""
    folder = settings if settings.is_dir() else settings.parent
    script = settings.with_suffix(".dss")
    if settings.is_dir() or settings.name == _TUNED:
        script = folder / _EDITS
    if not (script.is_file() and (folder / "summary.json").is_file()):
        return []
    edits = [*(scenario.feeder.edits if scenario else []), str(script.resolve())]
    return list(as_assignments({"feeder.edits": list(dict.fromkeys(edits))}))


def strategy_name(settings: Mapping[str, Any]) -> str:
    """A short label for the control in a result's scenario.toml, given as plain tables."""
    control, curve = settings["control"], settings.get("curve", {})
    law = control["law"]
    if law == "droop":
        return f"droop-{control['response_time']:g}s" if control["response_time"] else law
    if law in BUILT_IN and BUILT_IN[law].needs_gains:
        return f"{law}-{settings['design']['epsilon']:g}"
    if law != "curve":
        return str(law.rpartition(":")[2])
    if path := curve.get("settings"):
        return Path(path).parent.name if Path(path).name == _TUNED else Path(path).stem
    if "power_factor" in curve:
        return f"pf {curve['power_factor']:g}"
    for function in ("watt_var", "cos_phi"):
        if curve.get(function, any(key.startswith(function) for key in curve)):
            return function
    own_points = curve.keys() & {"v_pu", "q_share"}
    return "curve" if own_points else str(curve.get("preset", DEFAULT_PRESET))
