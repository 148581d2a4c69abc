"""The blocks of the feeder's own settings: regulators, switched capacitors and off-load taps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ....clock import DAY_S
from ....control import InverterConfig
from ....errors import raise_any, suggest
from ....feeder import Feeder
from ....feeder.elements.controls import (
    AdjustableProperty,
    Gang,
    Role,
    apply_settings,
    control_gangs,
    tap_gangs,
)
from ....notes import Notes, listed
from ..period import Period
from .base import SettingChange, VariableBlock

Move = dict[Role, int]  # in each setting's own steps. It is tried both ways
_MOVES: list[Move] = [
    {"set": 1},
    {"set": 3},
    {"band": 2},
    {"on": 2, "off": 2},
    {"tap": 1},
]
_FURTHER_MOVES: list[Move] = [
    {"band": 1},
    {"band": 2, "set": 1},  # these two keep one edge of the band where it is
    {"band": 2, "set": -1},
    {"r": 2},
    {"x": 2},
    {"r": 2, "set": -2},  # about the same voltage at high load, and a lower one in reverse flow
    {"on": 2},
    {"off": 2},
    {"on": 6, "off": 6},
    {"low": 2},
    {"high": 2},
    {"tap": 2},
]
# Regulators in series undo each other's changes, so all gangs also move as one.
_COMMON_MOVES: list[Move] = [{"set": 1}, {"band": 2}, {"tap": 1}]
_EFFORT_OF_SETTING, _EFFORT_OF_STEP = 0.3, 0.01  # beside that of going to a gang at all
_FARTHEST = 1000  # steps. The devices' own ranges are narrower


def _transformers(period: Period) -> list[str]:
    """The full names of `tune.taps`."""
    scenario, network = period.scenario, period.feeder.network
    known = [name.partition(".")[2] for name in network.branches if name.startswith("transformer.")]
    fixed, problems = {name.lower() for name in scenario.feeder.taps}, []
    found: dict[str, None] = {}
    for given in scenario.tune.taps:
        name = given.strip().lower().removeprefix("transformer.")
        if name not in known:
            cure = suggest(name, known) or (
                f" It has {listed(known)}." if known else " Clear this."
            )
            text = f"the feeder has no transformer {given!r}.{cure}"
        elif name in fixed:
            text = f"feeder.taps fixes the tap of {given!r}. Take it out of one of the two."
        elif f"transformer.{name}" in network.controls.tap_windings:
            text = (
                f"{given!r} has a RegControl, which moves its tap. Set tune.regulators = true "
                "instead, or disable that control with feeder.edits."
            )
        else:
            found[f"transformer.{name}"] = None
            continue
        problems.append(scenario.problem("tune.taps", text))
    raise_any(problems)
    return list(found)


def check_network(period: Period, notes: Notes) -> None:
    """Refuse a bad `tune.taps`, and note a period that is too short, and keys with no effect."""
    scenario, keys = period.scenario, period.scenario.tune
    regulated = keys.regulators and period.topologies[0].settler.flow.moving
    if (_transformers(period) or regulated) and scenario.time.duration < DAY_S:
        notes.warn(
            "design",
            "The settings of regulators, capacitors and taps are chosen for less than a day, and "
            "may break the limits at other hours. Before you apply them, tune for a time.duration "
            "that has the highest load and the most PV.",
        )
    asked = {
        "tune.regulators": keys.regulators,
        "tune.tap_price": keys.tap_price > 0,
        "tune.max_tap_operations": keys.max_tap_operations is not None,
    }
    if not (idle := listed(key for key, stated in asked.items() if stated)):
        return
    if not period.feeder.network.controls.names:
        notes.info("design", f"{idle}: no effect, as no regulator or capacitor has a control.")
    elif scenario.feeder.controls == "held":
        notes.warn(
            "design",
            f"{idle}: no effect, as the regulators and capacitors are held. "
            'Set feeder.controls = "acting".',
        )


@dataclass(frozen=True, eq=False)
class NetworkSettings(VariableBlock):
    """A value for each role of each gang: how many steps it is from the model's own settings."""

    gangs: Sequence[Gang]
    bounds = np.array(-_FARTHEST), np.array(_FARTHEST)

    @classmethod
    def of(cls, gangs: Sequence[Gang]) -> Self:
        return cls(np.zeros(sum(len(gang.settings) for gang in gangs), int), gangs)

    def _steps(self) -> list[Move]:
        values = iter(self.values.tolist())
        return [{role: next(values) for role in gang.settings} for gang in self.gangs]

    def _moved(self, moves: dict[int, Move]) -> Iterator[np.ndarray]:
        """The values after those of the gangs' moves that they allow, if there are any."""
        steps = self._steps()
        for number, move in moves.items():
            if not move.keys() <= steps[number].keys():
                continue
            own = {role: now + move.get(role, 0) for role, now in steps[number].items()}
            if self.gangs[number].allows(own):
                steps[number] = own
        values = np.array([count for own in steps for count in own.values()], int)
        if (values != self.values).any():
            yield values

    def _each_gang(self, moves: list[Move]) -> Iterator[np.ndarray]:
        for number in range(len(self.gangs)):
            for move in _both_ways(moves):
                yield from self._moved({number: move})

    def candidates(self) -> Iterator[np.ndarray]:
        """The plain moves, and the ways back towards the model's own settings."""
        yield from self._each_gang(_MOVES)
        for number, own in enumerate(self._steps()):
            back = {role: -count for role, count in own.items() if count}
            yield from self._moved({number: back})
            for role, count in back.items():
                yield from self._moved({number: {role: count}})
                yield from self._moved({number: {role: 1 if count > 0 else -1}})

    def further_candidates(self) -> Iterator[np.ndarray]:
        yield from self._each_gang(_FURTHER_MOVES)
        for move in _both_ways(_COMMON_MOVES):
            yield from self._moved(dict.fromkeys(range(len(self.gangs)), move))

    @property
    def effort(self) -> float:
        changed = [sum(map(bool, own.values())) for own in self._steps()]
        visits = sum(1 + _EFFORT_OF_SETTING * (count - 1) for count in changed if count)
        return visits + _EFFORT_OF_STEP * float(np.abs(self.values).sum())

    def _chosen(self) -> Iterator[tuple[Gang, Role, AdjustableProperty, float]]:
        for gang, steps in zip(self.gangs, self._steps(), strict=True):
            for role, own in gang.settings.items():
                yield from ((gang, role, one, one.after(steps[role])) for one in own)

    def on_feeder(self, feeder: Feeder) -> None:
        apply_settings(feeder, [(setting, new) for _, _, setting, new in self._chosen()])

    def settings(self) -> list[SettingChange]:
        return [
            SettingChange(s.device, s.name, s.unit, s.value, new) for *_, s, new in self._chosen()
        ]

    def _assumed(self) -> dict[tuple[str, str], None]:
        """The title of each gang whose change rests on an assumption, with that."""
        return {
            (gang.title, gang.assumed[role]): None
            for gang, role, setting, new in self._chosen()
            if new != setting.value and role in gang.assumed
        }

    def note(self, notes: Notes) -> None:
        assumed = self._assumed()
        for text in dict.fromkeys(text for _, text in assumed):
            titles = listed(f"the {title}" for title, own in assumed if own == text)
            notes.info("design", f"For {titles}: {text[0].lower()}{text[1:]}")

    def script(self) -> list[str]:
        lines, last, assumed = [], None, self._assumed()
        for gang, _, setting, new in self._chosen():
            if new == setting.value:
                continue
            if gang is not last:
                lines += ["", f"! The {gang.title}"]
                lines += [f"! {text}" for title, text in assumed if title == gang.title]
            was = f"{setting.value:.10g} {setting.unit}".removesuffix(" pf")
            lines.append(f"{setting.command(new)}  ! {setting.name}, was {was}")
            last = gang
        return lines


class ControlSettings(NetworkSettings):
    """Those of the regulators and the switched capacitors."""

    @classmethod
    def start(
        cls, period: Period, configs: Sequence[InverterConfig], tunable: np.ndarray
    ) -> Self | None:
        if not period.scenario.tune.regulators:
            return None
        acting = period.scenario.feeder.controls == "acting"
        return cls.of(control_gangs(period.feeder) if acting else [])

    def by_property(self) -> dict[tuple[str, str], float]:
        """The values, by each control's name and its property's in lower case."""
        return {(one.device, one.key.lower()): new for *_, one, new in self._chosen()}


class OffLoadTaps(NetworkSettings):
    """Those of the transformers in `tune.taps`."""

    @classmethod
    def start(
        cls, period: Period, configs: Sequence[InverterConfig], tunable: np.ndarray
    ) -> Self | None:
        names = _transformers(period)
        return cls.of(tap_gangs(period.feeder, names)) if names else None


def _both_ways(moves: list[Move]) -> list[Move]:
    return [{role: sign * n for role, n in move.items()} for move in moves for sign in (-1, 1)]
