"""What all tables of a scenario share: their base class, and the types of their keys."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from ..clock import DAY_S, format_clock, parse_clock, parse_duration

if TYPE_CHECKING:
    from .root import Scenario

MAX_DURATION_S = 366 * DAY_S


def listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Duration = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=MAX_DURATION_S)]
Period = Annotated[float, BeforeValidator(parse_duration), Field(ge=0.001, le=MAX_DURATION_S)]
Clock = Annotated[
    float, BeforeValidator(parse_clock), PlainSerializer(format_clock), Field(le=MAX_DURATION_S)
]
Names = Annotated[list[str], BeforeValidator(listed)]
Positive = Annotated[float, Field(gt=0)]
Voltage = Annotated[float, Field(ge=0.5, le=2)]
Risk = Annotated[float, Field(ge=0.001, lt=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Host = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]  # goes into HELICS's arguments
Unit = Literal["peak", "pu", "W", "kW", "MW"]


Conflicts = Iterator[tuple[str, str]]


class Section(BaseModel):
    """One table. The manual's reference is made of the string under each key."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    # The keys that hold a path, each with the words that it takes in place of one.
    paths: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # The keys that may name a user's code, as file.py:Name.
    plugins: ClassVar[tuple[str, ...]] = ()

    def conflicts(self, scenario: "Scenario") -> Conflicts:
        """The keys that are each in range but do not fit together, with what to do about each."""
        yield from ()
