"""Volt/Watt on the available power of an array that its inverter clips for part of a run."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...control.config import InverterConfig
from ...feeder import Feeder
from ...notes import Notes, listed
from ...scenario import Scenario
from ..profile import Profiles
from .series import ModelShapes
from .shapes import PanelOutput

_MOST_INSTANTS, _BLOCK = 40_000, 1000


def note_clipping(
    scenario: Scenario,
    feeder: Feeder,
    profiles: Profiles,
    inverters: Sequence[InverterConfig],
    notes: Notes,
) -> None:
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
    blocks_s = np.split(time_s, range(_BLOCK, len(time_s), _BLOCK))
    peak = np.max([output(block_s)[0].max(axis=0) for block_s in blocks_s], axis=0)[output.column]
    if (clips := (peak > most + 1e-6) & (most > 0)).any():
        names = listed(systems[i].name for i in np.flatnonzero(clips))
        notes.warn(
            "model",
            f"{names}: voltwattyaxis=pavailablepu is taken as a share of the power that the "
            f"inverter can pass. OpenDSS takes it of the array's, which is up to "
            f"{(peak[clips] / most[clips]).max():.2f} times that in this run, and so curtails less "
            "while the inverter clips. With voltwattyaxis=kvaratingpu or pmpppu the two agree.",
        )
