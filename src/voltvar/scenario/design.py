"""The keys of the forecast, and of the design of the gains that rests on it."""

from typing import Annotated, Literal

from pydantic import Field

from .section import Duration, FileName, Period, Plugin, Risk, Section


class ForecastSettings(Section):
    """What the hourly design is told of the coming load and PV. See [forecasts](forecasts.md)."""

    model: Plugin = "degraded"
    """`history` learns from what was measured before each forecast. `degraded` adds noise to what
    will really happen, so it knows the day. `causal` uses the past hour alone, and `file` reads
    `path`. Your own is named as `file.py:Name`."""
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


class Design(Section):
    """How the optimizer [designs the gains](method.md#the-design) of the laws that need them.
    The feeder's voltages times its DER phases may be at most 150 million. Tuning and the tests for
    oscillation share that limit.
    """

    period: Period = 3600.0
    """How long one set of gains is in force: 1 to 96 times `forecast.period`."""
    lead: Duration = 300.0
    """How long before its period a design starts, from the newest forecast."""
    extra_delay: Annotated[Duration, Field(le=60)] = 0.0
    """A delay that eta allows for beyond `control.delay`, and that is not simulated, such as an
    external inverter's. A [device](devices.md)'s polling delay is added by itself."""
    epsilon: Risk = 0.05
    """The risk allowed: the probability that a voltage is outside a limit, for each node-phase,
    side and forecast interval. It also bounds the probability that the paper's law saturates."""
    epsilon_v_max: Risk | None = None
    """The risk allowed of overvoltage. Without it, `epsilon` holds."""
    epsilon_v_min: Risk | None = None
    """The risk allowed of undervoltage. Without it, `epsilon` holds."""
    epsilon_q_max: Risk | None = None
    """The risk allowed that the paper's law asks a DER to inject more vars than it can. Without
    it, `epsilon` holds."""
    epsilon_q_min: Risk | None = None
    """The same for absorbing vars."""
    joint: bool = False
    """Make `epsilon` bound the risk that any voltage at all is outside the limits."""
    samples: Annotated[int, Field(ge=10, le=20_000)] = 200
    """The number of forecast members that a design sees in each forecast interval, each with a
    power flow. Keep it at 10 / `epsilon` or more."""
    solver: Literal["scalar", "sca"] = "scalar"
    """What solves the paper's problem: a search over s, or the paper's Algorithm 1, which takes
    neither `joint` nor the band law."""
    stability: Literal["norm", "paper"] = "norm"
    """The [rule](method.md#stability) that keeps the loop stable. `"paper"` adds the paper's own
    bounds on s."""
    sensitivity: Literal["ac", "branch_flow"] = "ac"
    """Where the voltages' response to the DERs comes from: the AC power flow, or the paper's
    lossless model."""
    verify: bool | None = None
    """[Check and correct](method.md#ac-verification) each design on the AC model. Without it, the
    band law's designs are verified and the others are not."""
    clearing: bool = True
    """Allow for [a sky that clears](method.md#a-sky-that-clears) against the forecast. It acts
    with a forecast that states the cloudless output, as `history` does."""
    curtailment_price: Annotated[float, Field(ge=0)] = 3.0
    """The kvarh that one curtailed kWh is worth, to the band law's design and to `tune`."""
    feedback: Literal["none", "meters"] = "none"
    """With `"meters"`, the optimizer [corrects its model and its margins](feedback.md) from the
    readings of `[meters]`."""

    @property
    def learns(self) -> bool:
        """Whether the optimizer takes the meters' readings."""
        return self.feedback == "meters"
