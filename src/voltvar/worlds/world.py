"""One draw of the errors of `[uncertainty]`, and the feeder, profiles and inverters that it has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..control import Curve, InverterConfig
from ..control.settings.choice import NO_CONTROL
from ..feeder import Feeder
from ..feeder.alterations import Alterations, PhaseMove
from ..feeder.schedule import Schedule
from ..profiles.profile import Profiles
from ..scenario import Scenario
from ..scenario.uncertainty import ERRORS
from .customers import possible_moves
from .wander import Wander

_REAL, _IMAGINED = 31, 32  # random streams


@dataclass(frozen=True)
class World:
    """What differs from the model.

    Attributes
    ----------
    alterations
        What differs in the network, and in the DERs' connections and readings.
    offset_pu, wander
        What is added to the source's voltage: for good, and as time goes on.
    noncompliant
        Whether each DER stays at unity power factor.
    load
        The factor on each load.
    """

    alterations: Alterations
    offset_pu: float
    wander: Wander
    noncompliant: np.ndarray
    load: np.ndarray

    @property
    def sensing_pu(self) -> np.ndarray:
        """What each DER adds to the voltage that it reads."""
        return self.alterations.sensing_pu

    def source_pu(self, time_s: np.ndarray) -> np.ndarray:
        """What is added to the source's voltage at some study times, in seconds."""
        return self.offset_pu + self.wander(time_s)

    def feeder(self, scenario: Scenario) -> Feeder:
        """Load the feeder of this world. `scenario` is the one that it was drawn for."""
        return Feeder(scenario, self.alterations)

    def inverters(self, configs: Sequence[InverterConfig]) -> list[InverterConfig]:
        """The DERs, of which the noncompliant keep only their ratings and their protection."""
        return [
            replace(c, law=NO_CONTROL, options={}, needs_gains=False, curve=Curve()) if idle else c
            for c, idle in zip(configs, self.noncompliant.tolist(), strict=True)
        ]

    def profiles(self, modelled: Profiles, feeder: Feeder) -> Profiles:
        """The model's profiles with this world's loads and source. What is foreseen stays."""
        profiles = replace(
            modelled, load=replace(modelled.load, scale=modelled.load.scale * self.load)
        )
        if not (self.offset_pu or self.wander.half_width_pu or modelled.schedule):
            return profiles
        columns, sources = feeder.injections.schedule_columns, feeder.injections.sources
        first = columns.source_scale.start
        levels_pu = sources.levels[: len(sources.voltage_names)]
        per_pu = np.divide(1, levels_pu, out=np.zeros(len(levels_pu)), where=levels_pu > 0)

        def nominal(time_s: np.ndarray) -> np.ndarray:
            return np.tile(columns.nominal, (len(time_s), 1))

        before = modelled.schedule or Schedule(nominal, nominal)

        def realised(time_s: np.ndarray) -> np.ndarray:
            rows = before(time_s).copy()
            rows[:, columns.extra_kvar] *= self.load
            rows[:, first : first + len(per_pu)] += self.source_pu(time_s)[:, None] * per_pu
            return rows

        return replace(profiles, schedule=Schedule(realised, before.foreseen))


def real_world(scenario: Scenario, feeder: Feeder) -> World:
    """The world that `uncertainty.world` names, around the unaltered `feeder`."""
    return _draw(scenario, feeder, _REAL, scenario.uncertainty.world)


def imagined_world(scenario: Scenario, feeder: Feeder, number: int) -> World:
    """One of a designer's own draws from the table. It is independent of every real world."""
    return _draw(scenario, feeder, _IMAGINED, number)


def _draw(scenario: Scenario, feeder: Feeder, stream: int, number: int) -> World:
    """Each kind of error has its own stream, so that changing one key leaves the others' draws."""
    table, ders = scenario.uncertainty, feeder.ders

    def rng(key: str) -> np.random.Generator:
        return np.random.default_rng([scenario.seed, stream, number, list(ERRORS).index(key)])

    def within(key: str, count: int = 1) -> np.ndarray:
        return getattr(table, key) * rng(key).uniform(-1, 1, count) + 0.0

    lines = [name for name in feeder.network.branches if name.startswith("line.")]
    factors = (1 + within("impedance_common")) * (1 + within("impedance", len(lines)))
    modelled = np.array([der.name not in scenario.devices for der in ders])
    alterations = Alterations(
        ders=ders,
        lengths={name: x for name, x in zip(lines, factors.tolist(), strict=True) if x != 1},
        moves=_moves(feeder, table.wrong_phase, rng("wrong_phase")),
        sensing_pu=(within("sensing_common_pu") + within("sensing_pu", len(ders))) * modelled,
    )
    return World(
        alterations,
        offset_pu=float(within("source_pu")[0]),
        wander=Wander(table.source_wander_pu, rng("source_wander_pu")),
        noncompliant=(rng("noncompliant").random(len(ders)) < table.noncompliant) & modelled,
        load=1 + within("load", len(feeder.injections.loads)),
    )


def _moves(feeder: Feeder, share: float, rng: np.random.Generator) -> list[PhaseMove]:
    customers = possible_moves(feeder) if share else []
    draws = zip(customers, rng.random((len(customers), 2)).tolist(), strict=True)
    return [moves[int(which * len(moves))] for moves, (chance, which) in draws if chance < share]
