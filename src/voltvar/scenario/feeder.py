"""The keys of the feeder, its DERs and its switching."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .section import Clock, FileList, FileName, NameList, Positive, Section, Voltage, as_list

MAX_DERS = 100_000
MAX_NODES = 100_000

ShapeKind = Literal["daily", "yearly", "duty"]


class FeederSettings(Section):
    """The network: a bundled case or your own OpenDSS model, and how it is operated."""

    case: Literal["lv42", "ieee123"] | None = None
    """A bundled feeder. Give either this or `path`."""
    path: FileName = None
    """An OpenDSS master file, of at most 100,000 nodes. Give either this or `case`."""
    edits: FileList = []
    """An OpenDSS script, or several, to [run after the master file](regulators.md#editing-a-model),
    such as the network.dss of `tune`."""
    design_path: FileName = None
    """[Another model](uncertainty.md#another-model-for-the-designer) of the same loads and DERs,
    which is all that the forecast, the optimizer and the tuner see. The grid runs on the first."""
    controls: Literal["held", "acting"] = "held"
    """Whether regulators and switched capacitors stay where they settle at nominal load, or act
    during the run with their own delays."""
    taps: dict[str, Annotated[int, Field(ge=-64, le=64)]] = {}
    """Fixed tap positions of transformers, in steps from neutral, as `{ rg1a = 7 }`. This switches
    their controls off."""
    source_pu: Voltage | None = None
    """The voltage of every source, in pu of its own rating. If left out, each keeps the model's
    value or shape."""
    nominal_v: Annotated[list[Positive], BeforeValidator(as_list)] = []
    """Statutory voltages from line to neutral, in V. Each becomes 1 pu at the voltage levels that
    are within 15 % of it, such as 230 behind a 250 V winding."""
    shapes: Literal["auto"] | ShapeKind = "auto"
    """Which of an element's shapes applies: that of this OpenDSS mode, or one
    [chosen from the model and the run](own-feeder.md#the-models-own-time-series)."""
    reference: FileName = None
    """A table of voltages from another tool or from meters, which `check`
    [compares with the model](importing.md#comparing-with-other-voltages)."""
    reference_map: FileName = None
    """For meters' readings over time: a table with the columns `meter` and `load`."""
    reference_unit: Literal["V", "kV", "pu"] | None = None
    """The unit of those readings, if their file does not state it."""
    reference_columns: NameList = []
    """The columns or meters of that file to use. Left out, all are."""
    reference_tolerance_pu: Annotated[float, Field(gt=0, le=0.2)] = 0.005
    """The largest difference from `reference` at which `check` does not doubt the model, in pu."""
    solver: Literal["auto", "opendss"] = "auto"
    """What solves the power flows of the direct engine and the design: the
    [compiled solver](long-studies.md#the-compiled-solver) where it agrees with OpenDSS, or always
    OpenDSS. The federation's grid always runs on OpenDSS."""


class Ders(Section):
    """A study has 1 to 100,000 DERs: those adopted from the model, those in the table, and those
    that the rule places."""

    adopt: bool = True
    """Whether the model's PVSystems become DERs under our control."""
    table: FileName = None
    """A [DER table](own-feeder.md#ders), with a row per DER. It replaces a case's own DERs."""
    rule: Literal["auto", "loads", "buses", "none"] = "auto"
    """Place a DER at each bus with a load, at each bus, or nowhere. `"auto"` is `"loads"` if there
    is no other DER."""
    buses: NameList = []
    """The rule places DERs only at these buses."""
    except_buses: NameList = []
    """The rule places no DER at these buses."""
    count: Annotated[int, Field(ge=1, le=MAX_DERS)] | None = None
    """The rule uses this many of its buses, drawn at random. If left out, it uses all."""
    sizes_kva: Annotated[list[Positive], BeforeValidator(as_list)] = []
    """Three-phase ratings for the rule to draw from, in kVA. A DER gets a third per phase."""
    penetration: Annotated[float, Field(gt=0, le=50)] = 1.0
    """Without `sizes_kva`: the placed DERs' total kVA over the feeder's total nominal load in kW.
    They share it in proportion to the load at their buses."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes the rule's draws. It is apart from the top-level seed, so that changing that one
    changes the day and not the network."""


class Switching(Section):
    """One table per event. An open point must be in the model as `Open`, not as `enabled=no`."""

    time: Clock
    """When the switches operate, as a time of day."""
    open: NameList = []
    """What opens: names of lines, or `class.name` of other branches."""
    close: NameList = []
    """What closes, named in the same way."""
    planned: bool = True
    """Whether the optimizer knows of the event beforehand."""
