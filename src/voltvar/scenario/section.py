"""What all tables of a scenario share: their base class, and the types of their keys."""

from enum import Enum
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from ..clock import DAY_S, format_clock, parse_clock, parse_duration

MAX_DURATION_S = 366 * DAY_S


# Marks a key that may hold a path: plainly, in place of a number or a word, or as file.py:Name.
PathKind = Enum("PathKind", ["FILE", "PROFILE", "PLUGIN"])


def as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Duration = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=MAX_DURATION_S)]
Period = Annotated[float, BeforeValidator(parse_duration), Field(ge=0.001, le=MAX_DURATION_S)]
Clock = Annotated[
    float, BeforeValidator(parse_clock), PlainSerializer(format_clock), Field(le=MAX_DURATION_S)
]
NameList = Annotated[list[str], BeforeValidator(as_list)]
Positive = Annotated[float, Field(gt=0)]
Voltage = Annotated[float, Field(ge=0.5, le=2)]
Risk = Annotated[float, Field(ge=0.001, lt=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Host = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]  # goes into HELICS's arguments
FileName = Annotated[str | None, PathKind.FILE]
FileList = Annotated[list[str], BeforeValidator(as_list), PathKind.FILE]
Plugin = Annotated[str, PathKind.PLUGIN]


class Section(BaseModel):
    """One table. The manual's reference is made of the string under each key."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )
