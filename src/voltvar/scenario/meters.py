"""The keys of the customers' voltage meters."""

from typing import Annotated

from pydantic import Field

from ..clock import DAY_S
from .section import Duration, NameList, Period, Section


class Meters(Section):
    """The customers' voltage meters. They run if this table is there, or if `design.feedback` asks
    for them. See [Learning from meters](feedback.md).
    """

    period: Annotated[Period, Field(le=DAY_S)] = 900.0
    """The time over which each reading is a mean. A longer settled step stands for its own mean."""
    delay: Annotated[Duration, Field(le=7 * DAY_S)] = 0.0
    """How long after the end of its period a reading arrives."""
    error_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    """The standard deviation of a reading's error, which is drawn afresh for each reading."""
    bias_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    """The standard deviation of a further error, which each meter keeps for the whole run."""
    share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of the customers that have a meter, drawn at random. Each load is a customer."""
    buses: NameList = []
    """Only customers at these buses may have a meter. Without any, all may."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes which customers have a meter, and each meter's `bias_pu`."""
    max_age: Period = 3 * 3600.0
    """How long a reading may be overdue before the readings count as stopped."""
