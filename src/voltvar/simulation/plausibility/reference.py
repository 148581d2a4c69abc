"""A model's voltages against those of `feeder.reference`."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggest
from ...feeder import Feeder
from ...feeder.nodes import LIVE_PU, Bus, Meter, Point
from ...inputs.tables import read_table
from ...notes import Notes, listed
from ...profiles.voltages import meter_voltages
from ...scenario import Scenario
from ..screening.voltages import VoltageScan
from ..study import Study
from .error_origin import ErrorTree
from .reference_table import ReferenceRow, conductors_of, has_times, reference_rows, voltage_columns

_PLAUSIBLE_PU = (0.85, 1.15)  # for the median of a table
_MOST_INSTANTS, _MOST_VOLTAGES = 200, 5_000_000
_PLAIN_BASE_V = 120.0  # in North America, primary voltages are given as a customer would see them


@dataclass(frozen=True)
class Agreement:
    """How the model compares. `largest_pu` is the model less the reference at `point`."""

    count: int
    largest_pu: float
    point: str
    rms_pu: float

    def __str__(self) -> str:
        return (
            f"the largest difference of {self.count:,} voltages is {abs(self.largest_pu):.2g} pu, "
            f"at {self.point}, and the rms is {self.rms_pu:.2g} pu"
        )


class _MatchedRow(NamedTuple):
    """A row of the reference, and the points whose mean it is."""

    row: ReferenceRow
    points: list[Point]

    @property
    def name(self) -> str:
        return self.points[0].name if len(self.points) == 1 else self.points[0].bus


def compare_with_reference(
    scenario: Scenario, notes: Notes, study: Study | None = None
) -> Agreement:
    """Solve the model beside the reference.

    A table of one instant is compared with the model as it is written, at nominal load and with its
    own PV. Meters' readings over time are compared with the study without control, by their means.

    Parameters
    ----------
    scenario
        It names the model and `feeder.reference`.
    notes
        Takes what could not be compared, and a warning with the place of any large difference.
    study
        That of the scenario, for readings over time.
    """
    files, path = scenario.files, Path(str(scenario.feeder.reference))
    # Another tool's per unit refers to the model's own voltage bases.
    keys = scenario.feeder.model_copy(update={"nominal_v": []})
    feeder = Feeder(scenario.model_copy(update={"feeder": keys}))
    table = read_table(path, encoding=files.encoding, decimal=files.decimal, sheet=files.sheet)
    if study and has_times(table):
        return _judge(scenario, feeder, *_over_time(study, feeder, path, notes), notes)
    columns, unit = voltage_columns(table)
    if not columns:
        raise InputError(
            f"{path}: it has no column of voltages, such as 'v_pu', or 'va_pu' to 'vc_pu'. It has "
            f"{listed(table.names, 12, quoted=True) or 'no header'}."
        )
    notes.extend(table.notes)
    matches = _match(feeder, list(reference_rows(table, columns)), path, notes)
    reference_pu = _in_pu(feeder, matches, unit, path, notes)
    given = {system.name: system.snapshot_kva for system in feeder.ders.adopted}
    kva = feeder.ders.per_phase(np.array([given.get(der.element, 0j) for der in feeder.ders]))
    kva *= feeder.topology.der_live
    feeder.injections.set_ders(kva.real.copy(), kva.imag.copy())
    feeder.solve()
    model_pu = _model_pu(matches, feeder.network.volts)
    return _judge(scenario, feeder, matches, model_pu, reference_pu, notes)


def _over_time(
    study: Study, feeder: Feeder, path: Path, notes: Notes
) -> tuple[list[_MatchedRow], np.ndarray, np.ndarray]:
    """Each meter, and the means of the model's voltage and its own over its readings in the run."""
    scenario, loads = study.scenario, [load.name for load in feeder.injections.loads]
    read = meter_voltages(scenario, "feeder.reference", loads, study.profiles.clock, notes)
    run = scenario.timeline
    end_s = min([run.end_s, *(event.time for event in scenario.switching)])
    is_read = np.isfinite(read.values).any(1)
    inside = np.flatnonzero(is_read & (read.time_s >= run.start_s) & (read.time_s < end_s))
    if not inside.size:
        raise scenario.refusal(
            "feeder.reference", "none of its readings is in the run. Move the run by [time]."
        )
    count = min(len(inside), _MOST_INSTANTS, 1 + _MOST_VOLTAGES // len(feeder.network.volts))
    # At random, as an even stride might meet the same hour every day.
    chosen = np.sort(np.random.default_rng(0).choice(inside, count, replace=False))
    sampler = VoltageScan(study, feeder).sampler
    at_start = feeder.network.controls.positions()
    cases = sampler.realised(study.profiles, read.time_s[chosen], at_start)
    exists = np.array([der.origin != "rule" for der in feeder.ders])[feeder.ders.of_phase]
    cases = sampler.with_controls(replace(cases, p_kw=cases.p_kw * exists), at_start, lagging=False)
    volts, solved = sampler.flow.volts(cases)
    is_used = np.isfinite(read.values[chosen]) & solved[:, None]
    rows = [
        ReferenceRow(
            f"load.{loads[read.load[channel]]}",
            conductors_of(read.phases[channel], f"{path}, meter {read.meters[channel]!r}"),
            float(read.values[chosen, channel][is_used[:, channel]].mean()),
            str(path),
            channel,
        )
        for channel in np.flatnonzero(is_used.any(0)).tolist()
    ]
    matches = _match(feeder, rows, path, notes)
    model_pu = _model_pu(matches, volts)
    model_pu = model_pu.mean(0, where=is_used[:, [match.row.channel for match in matches]])
    notes.info(
        "data",
        f"{path.name}: each meter's mean over {count} instant(s) is compared, with the study's "
        "load, the PV that is not placed by rule, and no control of inverters."
        + " That load is not measured, so expect differences."
        * (not scenario.profiles.is_file("load")),
    )
    return matches, model_pu, _in_pu(feeder, matches, read.unit, path, notes)


def _model_pu(matches: list[_MatchedRow], volts: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    each_pu = Meter([point for match in matches for point in match.points])(volts)
    counts = np.array([len(match.points) for match in matches])
    return np.add.reduceat(each_pu, np.cumsum(counts) - counts, axis=-1) / counts


def _match(feeder: Feeder, rows: list[ReferenceRow], path: Path, notes: Notes) -> list[_MatchedRow]:
    """A name is that of a bus, as "671" or "671.2", or else of a load."""
    buses, loads = feeder.network.buses, {x.name.lower(): x for x in feeder.injections.loads}
    matches, unknown, absent = dict[tuple, _MatchedRow](), [], []
    for row in rows:
        name, conductors = row.name.lower(), row.conductors
        stem, *numbers = name.split(".")
        if name not in buses and stem in buses and all(map(str.isdecimal, numbers)):
            name, conductors = stem, tuple(int(n) for n in numbers if int(n)) or conductors
        if name in buses:
            points = _points(buses[name], conductors)
        elif load := loads.get(name.removeprefix("load.")):
            bus = buses[load.bus]
            own = tuple(n for n in load.conductors if n in bus.phases)
            points = _points(bus, conductors or own)
        else:
            unknown.append(row.name)
            continue
        if not points:
            absent += [f"{name}.{'.'.join(map(str, conductors))}"] * bool(row.value)
        elif (
            matches.setdefault((name, conductors, row.channel), _MatchedRow(row, points)).row.value
            != row.value
        ):
            raise InputError(
                f"{row.where}: {row.name[:60]!r} has another voltage on an earlier row. Keep one "
                "instant, or say in a column 'phase' which is which."
            )
    if not matches:
        first = unknown[0][:60] if unknown else ""
        raise InputError(
            f"{path}: it has no voltage of a bus or a load of the model, such as "
            f"'{list(buses)[-1]}'."
            + (f" Its first is {first!r}.{suggest(first, buses)}" * bool(first))
        )
    if unknown:
        names = listed(unknown, noun="name", quoted=True)
        notes.change("data", f"{path.name}: {names} are no bus or load, and are not compared.")
    if absent:
        notes.warn("model", f"{path.name} has phases that the model lacks: {listed(absent)}.")
    return list(matches.values())


def _points(bus: Bus, conductors: tuple[int, ...]) -> list[Point]:
    """Where there is no ground, a phase stands for the voltage from it to the next."""
    conductors = tuple(n for n in conductors if n != bus.neutral)
    if not set(conductors) <= set(bus.phases):
        return []
    if len(conductors) == 2:
        return [bus.point(*conductors)]
    wanted = [bus.nodes[n] for n in conductors or bus.phases]
    return [point for point in bus.points() if point.plus in wanted]


def _in_pu(
    feeder: Feeder, matches: list[_MatchedRow], unit: str | None, path: Path, notes: Notes
) -> np.ndarray:
    """The reference in per unit. It is refused unless just one reading of it fits."""
    values = np.array([match.row.value for match in matches])
    buses = [feeder.network.buses[match.points[0].bus] for match in matches]
    phase_v = np.array([bus.base_v for bus in buses])
    line_v = phase_v * [2 if bus.split_phase else math.sqrt(3) for bus in buses]
    own_v = np.array([match.points[0].base_v for match in matches])
    readings: dict[tuple[str, str], float | np.ndarray] = {
        ("pu", "per unit"): 1.0,
        ("%", "percent"): 0.01,
        ("V", "volts"): 1 / own_v,
        ("V", "volts to neutral"): 1 / phase_v,
        ("V", "volts from line to line"): 1 / line_v,
        ("V", "volts on a base of 120"): 1 / _PLAIN_BASE_V,
        ("kV", "kV"): 1000 / own_v,
        ("kV", "kV to neutral"): 1000 / phase_v,
        ("kV", "kV from line to line"): 1000 / line_v,
    }
    fitting: dict[str, np.ndarray] = {}
    for (kind, words), factor in readings.items():
        v_pu = values * factor
        median_pu = np.median(v_pu[values > 0]) if (values > 0).any() else 0
        fits = unit in (None, kind) and _PLAUSIBLE_PU[0] < median_pu < _PLAUSIBLE_PU[1]
        if fits or (unit == kind == "pu" and 0.5 < median_pu < 1.5):
            fitting[words] = v_pu
    # Of the readings in one unit, the right one puts every voltage level near its nominal.
    counts = {words: int((abs(v_pu - 1) < 0.3).sum()) for words, v_pu in fitting.items()}
    best = [words for words in fitting if counts[words] == max(counts.values())]
    if not best or not all(np.allclose(fitting[best[0]], fitting[w], atol=1e-3) for w in best):
        problem = f"may be {' or '.join(best)}" if best else "are not near the model's in any unit"
        problem = problem.replace("any unit", unit or "any unit")
        raise InputError(
            f"{path}: its voltages, such as {values[0]:g} at {matches[0].row.name[:60]!r}, "
            f"{problem}. Give them in per unit, under a header such as 'v_pu'."
        )
    if unit != "pu":
        notes.info("data", f"{path.name}: its voltages are read as {best[0]}.")
    return fitting[best[0]]


def _judge(
    scenario: Scenario,
    feeder: Feeder,
    matches: list[_MatchedRow],
    model_pu: np.ndarray,
    reference_pu: np.ndarray,
    notes: Notes,
) -> Agreement:
    error_pu, tolerance_pu = model_pu - reference_pu, scenario.feeder.reference_tolerance_pu
    worst = int(np.abs(error_pu).argmax())
    rms_pu = float(np.sqrt(np.mean(error_pu**2)))
    found = Agreement(len(matches), float(error_pu[worst]), matches[worst].name, rms_pu)
    if abs(found.largest_pu) <= tolerance_pu:
        return found
    is_live = np.c_[model_pu, reference_pu] > LIVE_PU
    texts = [
        f"The model differs from feeder.reference by over {tolerance_pu:g} pu at "
        f"{(abs(error_pu) > tolerance_pu).sum():,} of {len(matches):,} voltages. At {found.point} "
        f"it has {model_pu[worst]:.4f} pu against {reference_pu[worst]:.4f}."
    ]
    for side, whose in enumerate(("model", "reference")):
        if dead := [
            matches[i].name for i in np.flatnonzero(is_live[:, side] < is_live[:, 1 - side])
        ]:
            texts.append(f"Only the {whose} has no supply at {listed(dead)}: look at the switches.")
    errors_pu = {
        point.plus: float(error_pu[i])
        for i in np.flatnonzero(is_live.all(1))
        for point in matches[i].points
    }
    if max(map(abs, errors_pu.values()), default=0) > tolerance_pu:
        texts += ErrorTree(feeder.network, errors_pu).places()
    notes.warn("model", " ".join(texts))
    return found
