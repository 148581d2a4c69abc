"""Volt/Watt on the available power of an array that its inverter clips for part of a run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...clock import format_clock
from ...control.config import InverterConfig
from ...feeder import Feeder
from ...notes import listed
from ...scenario import Scenario
from ..profile import Profiles
from .series import ModelShapes
from .shapes import PanelOutput

_MOST_INSTANTS, _BLOCK = 40_000, 1000


def clipping_problems(
    scenario: Scenario, feeder: Feeder, profiles: Profiles, inverters: Sequence[InverterConfig]
) -> Iterator[str]:
    """An inverter knows only the power that it could give, where OpenDSS uses the array's.

    The two are the same until it clips, and in a fixed ratio if the array's power is steady.
    """
    systems = [
        system
        for system, config in zip(feeder.ders.adopted, inverters, strict=False)
        if system.own.p_reference == "available"
        and (system.panel.shapes or system.panel.temperature_shapes)
        and (watt := config.curve.volt_watt)
        and watt.of_available
    ]
    if not systems or scenario.profiles.pv != "feeder":
        return
    panels = [replace(system.panel, most=math.inf) for system in systems]
    output = PanelOutput(panels, ModelShapes(scenario, feeder, profiles.date))
    most = np.array([min(system.panel.most, 1) for system in systems])
    run = scenario.timeline
    time_s = run.start_s + run.step_s * np.arange(0, run.steps, 1 + run.steps // _MOST_INSTANTS)
    for block_s in np.split(time_s, range(_BLOCK, len(time_s), _BLOCK)):
        if (clips := output(block_s)[0][:, output.column] > most + 1e-6).any():
            row = int(clips.any(1).argmax())
            names = listed(systems[i].name for i in np.flatnonzero(clips[row]))
            yield scenario.problem(
                "curve.preset",
                f"{names}: its Volt/Watt has voltwattyaxis=pavailablepu, a share of its array's "
                f"power, which at {format_clock(round(block_s[row]))} is more than the inverter "
                "can pass or know of. Give the InvControl voltwattyaxis=kvaratingpu or pmpppu, or "
                "use a grid code's preset.",
            )
            return
