"""The keys of the design of fixed curves, and of the study of hosting capacity."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .section import NameList, Period, Section, as_list

Share = Annotated[float, Field(ge=0, le=1)]
Loading = Annotated[float, Field(ge=0.1, le=5)]
Unbalance = Annotated[float, Field(ge=0.001, le=0.2)]


class Tune(Section):
    """What `voltvar tune` may choose, and what it must meet. The risk is `design.epsilon`."""

    groups: Annotated[str, Field(min_length=1, max_length=200)] = "each"
    """Which DERs share a curve: "each" for a curve per DER, "one" for a common curve, or the
    name of a column of the DER table."""
    fixed: NameList = []
    """DERs that are not ours to set, and keep the scenario's law. So do those that have a law or
    a preset of their own in the DER table."""
    max_q_share: Annotated[float, Field(gt=0, le=0.75)] = 0.75
    """The most vars that a curve may ask for, as a share of the rating. A DER's own var limit and
    `control.q_limit` hold too. `init` writes
    [what the grid code guarantees](inverters.md#how-many-vars-an-inverter-has)."""
    volt_watt: bool = True
    """Whether Volt/Watt may be switched on where vars alone cannot meet the limits."""
    loss_price: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """The cost of 1 kWh of network losses, in kvarh. `design.curtailment_price` is that of
    curtailment."""
    regulators: bool = False
    """Whether the [settings of regulators and switched capacitors](regulators.md) are chosen too.
    It needs `feeder.controls = "acting"`."""
    taps: NameList = []
    """Transformers whose off-load tap is chosen too."""
    tap_price: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The cost of one tap operation, in kvarh. An operation is one step of one regulator."""
    max_tap_operations: Annotated[int, Field(ge=0)] | None = None
    """The most tap operations of all regulators together, over the whole period. With neither this
    nor a price, `regulators` adds none to today's unless the limits need them."""
    max_curtailment: Share = 0.05
    """The most that any one DER may lose, as a share of its available energy."""
    max_loading: Loading | None = None
    """A limit on the current in lines and transformers, as a share of their ratings, to be held
    at the same risk as the voltage limits. By default there is none."""
    max_unbalance: Unbalance | None = None
    """A limit on the negative-sequence voltage, as a share of the positive (0.02 is 2 %), to be
    held at the same risk as the voltage limits. By default there is none."""
    margin_pu: Annotated[float, Field(ge=0, le=0.02)] | None = None
    """How far inside the voltage limits and trip thresholds the design stays, in pu, for the sake
    of days that it has not seen. By default it follows from how much the days differ, and the
    design also aims for a risk of 0.3 times `design.epsilon`. A stated margin is the only one."""
    unseen_share: Annotated[float, Field(ge=0, le=0.5)] = 0.25
    """The share of the days that is kept from the design, to verify it."""
    step: Period | None = None
    """The time between the instants that are settled. By default 1 to 15 min, by the length of the
    period, or `time.step` in a settled study."""
    loop_step: Annotated[Period, Field(le=60)] | None = None
    """The step of the control loop that must be stable, and of the run in the time domain. By
    default the scenario's, but at least 1 s."""
    proof_days: Annotated[int, Field(ge=0, le=31)] = 1
    """How many of the worst days get a proof run, step by step."""
    compare: Annotated[list[Literal["incremental", "band"]], BeforeValidator(as_list)] = []
    """Laws with an hourly design to run beside the result: "incremental" (the paper's), "band"."""


class Capacity(Section):
    """How `voltvar capacity` places and grows PV, and what stops it."""

    strategies: NameList = ["none", "ieee1547-b"]
    """The controls to compare: "none", "tuned", the name of a preset, or a settings file."""
    placements: Annotated[int, Field(ge=1, le=1000)] = 20
    """How many random placements are grown."""
    site_share: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The share of the buses with load that get PV in each placement."""
    max_penetration: Annotated[float, Field(gt=0, le=40)] = 5.0
    """The most PV that is tried, in kW for each kW of peak load."""
    levels: Annotated[int, Field(ge=2, le=200)] = 10
    """How many evenly spaced sizes are tried, before the first that fails is narrowed down."""
    max_curtailment: Share = 0.02
    """The most that the PV as a whole may lose, as a share of its available energy."""
    max_loading: Loading = 1.0
    """The limit on the current in lines and transformers, as a share of their ratings."""
    max_unbalance: Unbalance = 0.03
    """The limit on the negative-sequence voltage, as a share of the positive (0.03 is 3 %)."""
    trips: bool = False
    """Whether a voltage that would trip a DER is a limit too."""
    step: Period | None = None
    """The time between the instants that are settled. By default 15 min, or `time.step` in a
    settled study."""
