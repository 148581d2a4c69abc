"""The keys of the forecast."""

from typing import Annotated, Literal

from pydantic import Field

from .section import FileName, Period, Plugin, Section


class ForecastSettings(Section):
    """What the hourly design is told of the coming load and PV. See [forecasts](forecasts.md)."""

    model: Plugin = "degraded"
    """`history` learns from what was measured before each forecast. `degraded` spoils the real
    future, so it knows the day. `causal` uses the past hour alone, and `file` reads `path`. Your
    own is named as `file.py:Name`."""
    path: FileName = None
    """The table that the `file` model reads."""
    unit: Literal["pu", "W", "kW", "MW"] | None = None
    """The unit of that table's values. By default that in its header, or else per unit."""
    period: Period = 1800.0
    """The time between forecasts, which is also the length of each forecast interval."""
    pv_error: Annotated[float, Field(ge=0, le=1)] = 0.03
    """The standard deviation of the relative error that `degraded` and `causal` give the PV."""
    load_error: Annotated[float, Field(ge=0, le=1)] = 0.05
    """The standard deviation of the relative error that `degraded` and `causal` give each load."""
    correlation: Annotated[float, Field(ge=0, le=1)] = 0.8
    """The correlation between the errors of any two loads or DERs, in `degraded`, `causal` and
    `file`."""
