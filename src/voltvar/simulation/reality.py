"""What to check and to say where a study's real feeder is not the designer's model."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from ..feeder import Feeder
from ..notes import Notes, listed
from ..recording.tables import DrawRow
from ..scenario import Scenario
from ..worlds import World
from ..worlds.customers import possible_moves


def check_design_model(scenario: Scenario, real: Feeder, model: Feeder, notes: Notes) -> None:
    """Refuse a designer's model with other loads or DERs: forecasts and settings go by those."""
    pairs = {
        "load": [[x.name.lower() for x in one.injections.loads] for one in (real, model)],
        "DER": [[x.name.lower() for x in one.ders] for one in (real, model)],
    }
    for kind, both in pairs.items():
        for place, (ours, theirs) in enumerate(zip_longest(*both), 1):
            if ours != theirs:
                said = ["missing" if name is None else repr(name) for name in (ours, theirs)]
                raise scenario.refusal(
                    "feeder.design_path",
                    f"{kind} number {place} is {said[0]} in the feeder and {said[1]} here. "
                    "Give both the same loads and DERs, in the same order.",
                )
    notes.info("design", f"Designs are made on {model.files[0].name}, not on the feeder that runs.")
    if (resized := np.flatnonzero(~np.isclose(real.ders.kva, model.ders.kva))).size:
        notes.warn(
            "design",
            f"{listed((real.ders[i].name for i in resized), noun='DER')} have another rating in "
            "the designer's model. If that is not meant, state the ratings in a DER table.",
        )


def note_world(scenario: Scenario, world: World, notes: Notes) -> None:
    table, altered = scenario.uncertainty, world.alterations
    lengths = list(altered.lengths.values())
    spans = [
        ("the source is off by {1:+.4f} pu", [world.offset_pu], 0),
        ("it wanders by up to {1:g} pu", [table.source_wander_pu], 0),
        ("lines are {:.2f} to {:.2f} times as long", lengths, 1),
        ("inverters read {:+.4f} to {:+.4f} pu off", world.sensing_pu.tolist(), 0),
        ("{1} inverter(s) stay at unity power factor", [int(world.noncompliant.sum())], 0),
        ("{1} customer(s) are on another phase", [len(altered.moves)], 0),
        ("loads are {:.2f} to {:.2f} times as large", world.load.tolist(), 1),
    ]
    found = [text.format(min(x), max(x)) for text, x, usual in spans if set(x) - {usual}]
    if found:
        text = f"In world {table.world}, {listed(found, len(found))}. draw.csv has each error."
        notes.change("model", text)
    else:
        notes.info("model", f"World {table.world} is the model: [uncertainty] drew no error.")


def draw_rows(world: World, feeder: Feeder) -> Iterator[DrawRow]:
    """All that differs from the model, but for the source's movement."""
    if world.offset_pu:
        yield DrawRow("source_pu", feeder.injections.sources.names[0], world.offset_pu)
    yield from (DrawRow("length_factor", *line) for line in world.alterations.lengths.items())
    for der, error_pu, idle in zip(feeder.ders, world.sensing_pu, world.noncompliant, strict=True):
        if error_pu:
            yield DrawRow("sensing_pu", der.name, float(error_pu))
        if idle:
            yield DrawRow("noncompliant", der.name, 1)
    for move in world.alterations.moves:
        old, new = (".".join(map(str, x)) for x in zip(*move.conductors.items(), strict=True))
        for name in (*move.elements, *move.ders):
            yield DrawRow("phase", name, f"{move.bus}.{old} to {move.bus}.{new}")
    for load, factor in zip(feeder.injections.loads, world.load.tolist(), strict=True):
        if factor != 1:
            yield DrawRow("load_factor", f"load.{load.name}", factor)


def note_idle_errors(scenario: Scenario, feeder: Feeder, notes: Notes) -> None:
    """Say where a key of [uncertainty] has nothing to act on."""
    table = scenario.uncertainty
    if table.wrong_phase and not possible_moves(feeder):
        notes.info(
            "model", "uncertainty.wrong_phase does nothing: no customer has another phase to be on."
        )
    if scenario.devices and (table.noncompliant or table.sensing_pu or table.sensing_common_pu):
        notes.info("devices", "A device is never drawn as noncompliant, or given a reading error.")
