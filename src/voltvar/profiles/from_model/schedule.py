"""The schedule: the loads' own vars, and the model's generators, storage and sources over time."""

import datetime
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...clock import DAY_S
from ...feeder import Feeder
from ...feeder.elements.pv_systems import own_output
from ...feeder.elements.storage import play
from ...feeder.schedule import Schedule
from ...notes import Notes, listed
from ...scenario import Scenario
from ..profile import Profile
from .series import ModelShapes, SeriesSet
from .shapes import PanelOutput

# Fills its own columns of the rows for some instants.
_Part = Callable[[np.ndarray, np.ndarray], None]

_STORAGE_STEP_S = 60.0
_MOST_STORAGE_VALUES = 200_000  # about two seconds; a shape's own points are never skipped


def make_schedule(
    scenario: Scenario,
    feeder: Feeder,
    date: datetime.date | None,
    load: Profile,
    load_kvar: Profile | None,
    notes: Notes,
    source: Profile | None = None,
) -> Schedule | None:
    """None if only the loads' multipliers and the DERs' PV change with time.

    Parameters
    ----------
    scenario, feeder
        The study's.
    date
        That of study time zero, if it has one.
    load
        The loads' final profile.
    load_kvar
        The loads' measured vars in kvar, with a scale of NaN for a load that has none.
    notes
        Takes what the user should know about the shapes that are followed.
    source
        The measured voltage of the first source, in pu.
    """
    shapes = ModelShapes(scenario, feeder, date)
    parts = (
        _load_vars(scenario, feeder, shapes, load, notes),
        _generators(feeder, shapes),
        _pv_systems(feeder, shapes, notes),
        _storage(scenario, feeder, shapes, notes),
        _sources(scenario, feeder, shapes, notes, measured=source is not None),
    )
    shapes.explain({x.name: x.shapes for x in feeder.injections.plants if x.battery is None}, notes)
    if source and scenario.feeder.source_pu is not None:
        text = "The source follows profiles.source. Only a design with no readings yet takes it at"
        notes.change("model", f"{text} feeder.source_pu.")
    if not any(parts) and load_kvar is None and source is None:
        return None

    def rows(time_s: np.ndarray, lag_s: float) -> np.ndarray:
        values = np.tile(feeder.injections.schedule_columns.nominal, (len(time_s), 1))
        for fill in filter(None, parts):
            fill(time_s, values)
        if load_kvar is not None:
            then_s = time_s - lag_s
            extra = load_kvar(then_s) - load(then_s) * feeder.injections.load_kvar
            known = np.isfinite(extra) & ((then_s >= load_kvar.first_s) | (lag_s == 0))[:, None]
            np.copyto(values[:, feeder.injections.schedule_columns.extra_kvar], extra, where=known)
        if source is not None:
            _follow_source(feeder, source, time_s - lag_s, values, always=not lag_s)
        return values

    return Schedule(partial(rows, lag_s=0.0), partial(rows, lag_s=DAY_S))


def _follow_source(
    feeder: Feeder, source: Profile, time_s: np.ndarray, rows: np.ndarray, always: bool
) -> None:
    """Put the first Vsource at its measured voltage, if it has one. Others keep their ratio."""
    sources, measured = feeder.injections.sources, np.ones(len(time_s), bool)
    if not always:
        measured = (source.first_s <= time_s) & (time_s <= source.last_s)
        for start_s, end_s in source.gaps:
            measured &= (time_s <= start_s) | (time_s >= end_s)
    first = feeder.injections.schedule_columns.source_scale.start
    columns = slice(first, first + len(sources.voltage_names))
    rows[measured, columns] = (source(time_s) / sources.levels[0])[measured]


def _load_vars(
    scenario: Scenario, feeder: Feeder, shapes: ModelShapes, load: Profile, notes: Notes
) -> _Part | None:
    """Each load's kvar is the sum of two scaled series, where it is not in step with its kW."""
    loads, own = feeder.injections.loads, scenario.profiles.load == "feeder"
    if not own:
        _note_replaced_loads(feeder, notes)
    series, terms = SeriesSet(), []
    followed = shapes.of_loads() if own else [None] * len(loads)
    factors, scale = shapes.load_factors(), scenario.profiles.load_scale
    for index, (x, one) in enumerate(zip(loads, followed, strict=True)):
        if x.fixed_kvar:
            terms.append((index, series.add(None), x.kvar, 0, 0.0))
        elif one and one.shape.actual:
            shape = one.shape
            given = np.zeros_like(shape.values) if shape.reactive is None else shape.reactive
            if shape.reactive is None and math.isclose(x.kvar, x.kw * x.actual_kvar_per_kw):
                continue
            # Where the shape gives no vars, OpenDSS goes by the power factor.
            rest = series.add(one, shape.values * (given == 0), "kW without vars")
            vars_ = series.add(one, given, "kvar")
            terms.append((index, vars_, scale, rest, scale * x.actual_kvar_per_kw))
        elif one and one.shape.reactive is not None:
            vars_ = series.add(one, one.shape.reactive, "kvar")
            terms.append((index, vars_, scale * factors[index] * x.kvar, 0, 0.0))
    if not terms:
        return None
    indices, first, first_scale, second, second_scale = map(np.array, zip(*terms, strict=True))

    def fill(time_s: np.ndarray, rows: np.ndarray) -> None:
        values = series(time_s)
        kvar = values[:, first] * first_scale + values[:, second] * second_scale
        rows[:, indices] = kvar - load(time_s)[:, indices] * feeder.injections.load_kvar[indices]

    return fill


def _note_replaced_loads(feeder: Feeder, notes: Notes) -> None:
    if shaped := [f"load.{load.name}" for load in feeder.injections.loads if load.shapes]:
        notes.change(
            "model",
            f"{listed(shaped)}: its daily, yearly or duty shape is not followed, as profiles.load "
            'gives its power. Set that to "feeder" to follow the model.',
        )
    for status in ("fixed", "exempt"):
        if names := [
            f"load.{load.name}" for load in feeder.injections.loads if load.status == status
        ]:
            notes.change(
                "model",
                f"{listed(names)}: status={status} is not followed, as profiles.load applies to "
                "all.",
            )


def _generators(feeder: Feeder, shapes: ModelShapes) -> _Part | None:
    series, terms, columns = SeriesSet(), [], feeder.injections.schedule_columns
    for index, plant in enumerate(feeder.injections.plants):
        if plant.name != plant.element or not (one := shapes.followed(plant.shapes)):
            continue
        shape = one.shape
        kw, kvar = (1, 1) if shape.actual else (plant.kw, plant.kvar)
        terms.append((columns.plant_kw.start + index, series.add(one), kw))
        if not plant.fixed_kvar:
            reactive = (
                shape.values * (not shape.actual) if shape.reactive is None else shape.reactive
            )
            terms.append(
                (columns.plant_kvar.start + index, series.add(one, reactive, "kvar"), kvar)
            )
    return _scaled(series, terms)


def _scaled(series: SeriesSet, terms: list[tuple[int, int, float]]) -> _Part | None:
    """Each term is a column of the row, the series that fills it, and a factor."""
    if not terms:
        return None
    targets, sources, factors = map(np.array, zip(*terms, strict=True))

    def fill(time_s: np.ndarray, rows: np.ndarray) -> None:
        rows[:, targets] = series(time_s)[:, sources] * factors

    return fill


def _sources(
    scenario: Scenario, feeder: Feeder, shapes: ModelShapes, notes: Notes, measured: bool
) -> _Part | None:
    sources, series, terms, overruled = feeder.injections.sources, SeriesSet(), [], []
    pinned = measured or scenario.feeder.source_pu is not None or scenario.transmission is not None
    shapes.explain(dict(zip(sources.names, sources.shapes, strict=True)), notes)
    for index, (name, level) in enumerate(zip(sources.names, sources.levels, strict=True)):
        one = shapes.followed(sources.shapes[index])
        if one is None or not level:
            continue
        if name not in sources.voltage_names:
            factor = 1.0  # OpenDSS multiplies the amperes even by an actual shape
        elif pinned:
            overruled.append(name)
            continue
        else:
            # The shape takes the place of `pu`. An actual one is in kV from line to neutral.
            factor = 1 / (level * (sources.phase_kv(name) if one.shape.actual else 1))
        terms.append(
            (feeder.injections.schedule_columns.source_scale.start + index, series.add(one), factor)
        )
    if overruled:
        key = "[transmission]" if scenario.transmission else "feeder.source_pu"
        key = "profiles.source" if measured else key
        notes.change(
            "model", f"{listed(overruled)}: its shape is not followed, as {key} sets its voltage."
        )
    return _scaled(series, terms)


def _pv_systems(feeder: Feeder, shapes: ModelShapes, notes: Notes) -> _Part | None:
    varying, steady = {}, []
    for index, plant in enumerate(feeder.injections.plants):
        if system := plant.pv:
            panel = system.panel
            if shapes.followed(panel.shapes) or shapes.followed(panel.temperature_shapes, True):
                varying[index] = system
            else:
                steady.append(plant.name)
    if steady:
        notes.info("model", f"{listed(steady)}: it keeps its nominal output, day and night.")
    if not varying:
        return None
    output = PanelOutput([system.panel for system in varying.values()], shapes)
    columns = feeder.injections.schedule_columns

    def fill(time_s: np.ndarray, rows: np.ndarray) -> None:
        shares, running = output(time_s)
        for (index, system), column in zip(varying.items(), output.column, strict=True):
            kva = own_output(system, shares[:, column] * system.kva, running[:, column])
            rows[:, columns.plant_kw.start + index] = kva.real
            rows[:, columns.plant_kvar.start + index] = kva.imag

    return fill


def _storage(scenario: Scenario, feeder: Feeder, shapes: ModelShapes, notes: Notes) -> _Part | None:
    """Each battery starts the run with the model's charge. Before that it is as at the start."""
    batteries = {
        index: plant for index, plant in enumerate(feeder.injections.plants) if plant.battery
    }
    if not batteries:
        return None
    shapes.explain({plant.name: plant.shapes for plant in batteries.values()}, notes, between=False)
    notes.info(
        "model",
        f"{listed(plant.name for plant in batteries.values())}: it starts the run with the model's "
        "charge, and is then dispatched as in OpenDSS.",
    )
    followed = [shapes.followed(plant.shapes) for plant in batteries.values()]
    # Equal batteries under one shape are played once.
    known: dict[tuple, int] = {}
    keys = [
        (p.battery, one and one.name) for p, one in zip(batteries.values(), followed, strict=True)
    ]
    column = [known.setdefault(key, len(known)) for key in keys]
    shape_of = {one.name: one.shape for one in followed if one}
    units = [(battery, shape_of.get(name)) for battery, name in known]
    offset_s = max([0.0, *(one.offset_s for one in followed if one)])
    run = scenario.timeline
    span_s = run.end_s - run.start_s + 2 * scenario.design.period
    affordable_s = max(
        _STORAGE_STEP_S, 60 * math.ceil(span_s * len(units) / _MOST_STORAGE_VALUES / 60)
    )
    finest_s = min(
        (s.time_s[0] for _, s in units if s and s.even and len(s.values) > 1), default=3600
    )
    step_s = float(max(min(affordable_s, finest_s), run.step_s))
    steps = math.ceil(span_s / step_s)
    played = cache(lambda: play(units, run.start_s + offset_s, step_s, steps))
    columns, indices = feeder.injections.schedule_columns, np.array(list(batteries))

    def fill(time_s: np.ndarray, rows: np.ndarray) -> None:
        step = np.clip((time_s - run.start_s) / step_s + 1e-9, 0, steps - 1).astype(np.intp)
        kva = played()[step][:, column]
        rows[:, columns.plant_kw.start + indices] = kva.real
        rows[:, columns.plant_kvar.start + indices] = kva.imag

    return fill
