"""The table of a scenario that declares a file's layout, and refusals that offer such tables."""

import json
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ..errors import InputError

StampsAt = Literal["start", "middle", "end"]
PowerUnit = Literal["pu", "W", "kW", "MW", "Wh", "kWh", "MWh"]
VoltageUnit = Literal["pu", "V", "kV"]
Columns = Annotated[
    list[str], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]

# The keys that name a meter's flows, and the quantity of a `Channel` that each stands for.
FLOW_KEYS = {
    "imports": "import",
    "exports": "export",
    "net": "net",
    "consumption": "consumption",
    "generation": "generation",
    "vars": "reactive",
    "leading_vars": "reactive_export",
    "voltage": "voltage",
}


class Layout(BaseModel):
    """[Declares](file-formats.md#declaring-a-layout) how a file is read. A column is named by its
    header, or by its number from 1. What is left out here is taken from the headers."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    header_line: Annotated[int, Field(ge=0)] | None = None
    """The line of the file that has the columns' names, or 0 if none has."""
    time: Columns = Field(default=[])
    """The columns that give each row's time, such as a date and a time of day."""
    end: Columns = Field(default=[])
    """The columns that give the end of each row's interval, where `time` is its start."""
    slots: Columns = Field(default=[])
    """The first and the last of the columns that each are one interval, where a row is a day."""
    time_format: Annotated[str, Field(max_length=100)] | None = None
    """How the `time` columns are written, joined by spaces, such as `"%d/%m/%Y %Hh%M"`."""
    day_first: bool | None = None
    """Whether `01/02/2024` is in February, in this file."""
    timezone: str | None = None
    """The zone of this file's stamps, such as `"UTC+10"` or `"Europe/Lisbon"`."""
    stamps: StampsAt | None = None
    """Where in its interval each reading is stamped."""
    meter: str | None = None
    """The column that says whose each row is, or `""` if none does."""
    channel: str | None = None
    """The column that says what each row holds. The keys from `imports` to `voltage` then list its
    labels, and not columns."""
    values: Columns = Field(default=[])
    """The columns of readings. Without a `meter` or a `channel`, each is a series of its own."""
    imports: Columns = Field(default=[])
    """What is taken from the grid. Several, such as tariffs or phases, add up."""
    exports: Columns = Field(default=[])
    """What is given to the grid. A load is its imports less its exports."""
    net: Columns = Field(default=[])
    """Imports less exports, with its sign."""
    consumption: Columns = Field(default=[])
    """What the site itself uses, from the grid and from its PV. It is the load as it stands."""
    generation: Columns = Field(default=[])
    """What the PV gives."""
    vars: Columns = Field(default=[])
    """Reactive power or energy that is taken (lagging), or that has its own sign."""
    leading_vars: Columns = Field(default=[])
    """Reactive power or energy that is given."""
    voltage: Columns = Field(default=[])
    """One meter's voltage. Several are its phases."""
    unit: Literal[PowerUnit, VoltageUnit] | None = None
    """The unit of the readings. Vars without a unit of their own follow it."""
    registers: bool | None = None
    """Whether readings of energy count up, so that an interval's energy is their rise."""
    scale: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None
    """Multiplies every reading, as a transformer's ratio does. With -1 it turns the sign."""

    @model_validator(mode="after")
    def _fits_together(self) -> "Layout":
        named = [name for key in FLOW_KEYS for name in getattr(self, key)]
        if twice := [name for name in named if named.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is listed twice. Keep it under one key")
        if len(self.slots) not in (0, 2):
            raise ValueError("slots takes two columns, the first and the last")
        if (self.end or self.time_format) and not self.time:
            raise ValueError("end and time_format need the columns of time. Add them")
        return self

    @property
    def flows(self) -> dict[str, str]:
        """The quantity of each column or label that is listed."""
        return {name: flow for key, flow in FLOW_KEYS.items() for name in getattr(self, key)}

    @property
    def names_readings(self) -> bool:
        return bool(self.flows or self.values or self.slots)

    def but(self, **keys: Any) -> "Layout":
        return self.model_copy(update=keys)

    def with_readings(self, **keys: Any) -> "Layout":
        """The same times and meters, and only these flows."""
        return self.but(**{key: [] for key in FLOW_KEYS} | keys)

    def over(self, known: "Layout") -> "Layout":
        """These keys, and for the rest those of a layout that a reader knows."""
        if self.names_readings:
            known = known.with_readings()
        return known.but(**self.model_dump(exclude_defaults=True))

    def as_toml(self, key: str) -> str:
        """The table to paste into a scenario, for the file that `key` names."""
        keys = self.model_dump(exclude_defaults=True).items()
        lines = [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in keys]
        return "\n".join([f"[{key}_layout]", *lines]).replace("\x7f", "\\u007f")


class NothingOfTheKind(InputError):
    """The file may be sound, but it has no load, no PV or no voltage, whichever was asked for."""


class OpenReading(InputError):
    """A file has several plausible readings. Each stands under its words, as keys of a layout."""

    def __init__(self, problem: str, readings: Mapping[str, Mapping[str, object]]) -> None:
        super().__init__(problem)
        self.readings = readings


def offer(key: str, readings: Iterable[tuple[str, Layout]]) -> str:
    """The end of a refusal: each plausible reading of a file, under the words for it."""
    tables = [f"\n\n# {words}\n{layout.as_toml(key)}" for words, layout in readings]
    which = "the table that is true" if len(tables) > 1 else "this, if it is true,"
    return f"Paste {which} at the end of the scenario:{''.join(tables)}\n" if tables else ""
