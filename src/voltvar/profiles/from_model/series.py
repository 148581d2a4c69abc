"""Which of the model's shapes apply in a study, and their values at its times."""

import datetime
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...clock import DAY_S
from ...errors import InputError
from ...feeder import Feeder
from ...feeder.elements.shapes import KINDS, Shape, ShapeNames, read_shape, read_temperatures
from ...notes import Note, Notes, Severity, listed
from ...scenario import Scenario, ShapeKind

_SINGLE_POINT = Note(
    "model",
    "it has a single point, so what follows it is the same day and night. If it should have more, "
    "correct its npts, or its file.",
    Severity.WARNING,
)


@dataclass(frozen=True, eq=False)
class AlignedShape:
    """A shape, and the time in it at which study time is zero."""

    name: str
    shape: Shape
    offset_s: float


class SeriesSet:
    """Series that repeat, as the columns of one array."""

    def __init__(self) -> None:
        self._columns: dict[tuple, int] = {}
        self._curves: list[tuple[np.ndarray, np.ndarray, float, bool]] = []

    def add(
        self, followed: AlignedShape | None, values: np.ndarray | None = None, part: str = ""
    ) -> int:
        """The column of a shape, or of other `values` at its times, named by `part`. None is 1."""
        key = (followed.name, followed.offset_s, part) if followed else ()
        if key not in self._columns:
            self._columns[key] = len(self._curves)
            shape = followed.shape if followed else Shape(np.ones(1), np.ones(1))
            time_s, values = shape.time_s, shape.values if values is None else values
            if time_s[0] > 0:
                # An even shape's last value also stands at time zero. OpenDSS starts others at 0.
                first = values[-1] if shape.even or len(values) == 1 else 0
                time_s, values = np.r_[0, time_s], np.r_[first, values]
            offset_s = followed.offset_s if followed else 0
            self._curves.append((time_s, values, offset_s, shape.stepped))
        return self._columns[key]

    def points(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of one repetition, from its time zero."""
        return self._curves[column][:2]

    def column(self, column: int, time_s: np.ndarray) -> np.ndarray:
        known_s, values, offset_s, stepped = self._curves[column]
        time_s, period_s = time_s + offset_s, max(known_s[-1], 1e-9)
        within_s = np.where(time_s == period_s, period_s, time_s % period_s)
        if stepped:
            return values[np.searchsorted(known_s, within_s + 1e-6) - 1]
        return np.interp(within_s, known_s, values)

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        return np.column_stack([self.column(i, time_s) for i in range(len(self._curves))])


class ModelShapes:
    """Chooses each element's shape.

    `mode` is the OpenDSS mode that the scenario or the model's script names. Without one, each
    element follows the shape that it has, and a yearly one first in a dated or long study.
    """

    def __init__(self, scenario: Scenario, feeder: Feeder, date: datetime.date | None) -> None:
        self._scenario, self._feeder, self._date = scenario, feeder, date
        self._read: dict[str, Shape] = {}
        stated = scenario.feeder.shapes
        self.mode: ShapeKind | None = None if stated == "auto" else stated
        every = [load.shapes for load in feeder.injections.loads] + feeder.injections.sources.shapes
        every += [plant.shapes for plant in feeder.injections.plants]
        every += [system.panel.shapes for system in feeder.ders.adopted]
        for kind in KINDS if stated == "auto" else ():
            if kind == feeder.loaded.script.mode and any(names.in_mode(kind) for names in every):
                self.mode = kind
        self._long = (
            date is not None or scenario.time.duration > DAY_S or scenario.time.start > DAY_S
        )
        self._new_year_s = (date.timetuple().tm_yday - 1) * DAY_S if date else 0.0

    def _choose(self, names: ShapeNames) -> tuple[str, ShapeKind]:
        if self.mode:
            return names.in_mode(self.mode), self.mode
        if self._long and names.in_mode("yearly"):
            return names.in_mode("yearly"), "yearly"
        return next(((getattr(names, k), k) for k in KINDS if getattr(names, k)), ("", "daily"))

    def followed(self, names: ShapeNames, temperature: bool = False) -> AlignedShape | None:
        name, kind = self._choose(names)
        if not name:
            return None
        full = f"{'tshape' if temperature else 'loadshape'}.{name}"
        if full not in self._read:
            shape = (read_temperatures if temperature else read_shape)(self._feeder.engine, name)
            self._read[full] = self._checked(full, shape)
        offset_s = self._new_year_s if kind == "yearly" else 0.0
        if getattr(names, kind) and kind in names.shifted:
            offset_s += names.duty_start_s
        return AlignedShape(full, self._read[full], offset_s)

    def _checked(self, name: str, shape: Shape) -> Shape:
        if not len(shape.values):
            problem = "has no values. Give npts, and give it before the values or their file."
        elif len(shape.time_s) != len(shape.values) or (np.diff(shape.time_s) < 0).any():
            problem = "has interval=0, so it needs a rising hour for each value."
        elif not np.isfinite(
            [shape.values, shape.values if shape.reactive is None else shape.reactive]
        ).all():
            problem = "holds a value that is no finite number. Correct it."
        else:
            return shape
        raise InputError(f"{self._feeder.files[0]}: {name} {problem}")

    def of_loads(self) -> list[AlignedShape | None]:
        return [
            None if load.status == "fixed" else self.followed(load.shapes)
            for load in self._feeder.injections.loads
        ]

    def load_factors(self) -> np.ndarray:
        """What the mode multiplies each load's nominal power by."""
        return np.array(
            [x.yearly_factor if self.mode == "yearly" else 1 for x in self._feeder.injections.loads]
        )

    def explain(self, elements: dict[str, ShapeNames], notes: Notes, between: bool = True) -> None:
        """Note the shapes of these elements that do not apply, and where a long one starts.

        `between` says whether their values are interpolated.
        """
        names_by_note: dict[Note, list[str]] = defaultdict(list)
        why = f"in the {self.mode} mode" if self.mode else "beside its other shape"
        for element, names in elements.items():
            chosen, kind = self._choose(names)
            for other in KINDS:
                if getattr(names, other) not in ("", chosen):
                    text = (
                        f"its {other} shape does not apply {why}. "
                        f'To follow it, set feeder.shapes = "{other}".'
                    )
                    names_by_note[Note("model", text, Severity.CHANGE)].append(element)
            if followed := self.followed(names):
                for text in self._caveats(followed.shape, kind, between):
                    names_by_note[Note("model", text)].append(followed.name)
                if len(followed.shape.values) == 1:
                    names_by_note[_SINGLE_POINT].append(followed.name)
        for note, named in names_by_note.items():
            notes.append(note._replace(text=f"{listed(named)}: {note.text}"))

    def _caveats(self, shape: Shape, kind: ShapeKind, between: bool) -> Iterator[str]:
        first_s = shape.time_s[0] if len(shape.values) > 1 else 0
        if kind == "yearly" and self._date is None and shape.time_s[-1] > 31 * DAY_S:
            yield "the study starts on 1 January. time.date picks a day."
        if not shape.even and first_s > 0 and shape.values[0]:
            yield "as in OpenDSS, it starts from zero before its first hour."
        if between and shape.even and not shape.stepped and first_s > self._scenario.time.step:
            yield "values are interpolated between its points, where OpenDSS takes the nearest one."
