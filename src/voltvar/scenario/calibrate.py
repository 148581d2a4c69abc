"""The keys of what was measured on the real feeder, and of the calibration that uses it."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .profiles import FirstDay, Layout, ReaderName, StampsAt, VoltageUnit
from .section import FileName, NameList, Period, Section, as_list


class Measurements(Section):
    """What meters recorded on the real feeder, for [`calibrate`](calibrate.md). Their power is
    `profiles.load`."""

    voltage: FileName = None
    """A file or folder of the meters' voltages. It may be the file of `profiles.load`."""
    voltage_unit: VoltageUnit | None = None
    """The unit of its values. Left out, it is the file's own, or is found from their size."""
    voltage_first_day: FirstDay | None = None
    """The date on which the file starts, if it has no dates."""
    voltage_step: Period | None = None
    """The time between the rows of a file that has no times."""
    voltage_stamps: StampsAt | None = None
    """Where in its interval each reading is stamped. Left out, the file's layout decides, or else
    how the voltages follow the power."""
    voltage_columns: NameList = []
    """The columns or meters to use. Left out, all are."""
    voltage_map: FileName = None
    """A table with the columns `meter` and `load`. Left out, it is `profiles.load_map`."""
    voltage_format: ReaderName | None = None
    """The file's reader, as for `profiles.load_format`."""
    voltage_layout: Layout | None = None
    """The file's layout, as for `profiles.load_layout`."""


class Calibrate(Section):
    """How [`calibrate`](calibrate.md) corrects the model."""

    correct: Annotated[list[Literal["phases", "impedances", "taps"]], BeforeValidator(as_list)] = [
        "phases",
        "impedances",
        "taps",
    ]
    """What may be changed in the model. The source's voltage is always estimated."""
    holdout: Annotated[float, Field(gt=0, le=0.8)] = 0.3
    """The share of the days, at the end, that are not fitted and on which the error is measured."""
