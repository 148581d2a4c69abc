"""The summary and the tables of `voltvar calibrate`. docs/calibrate.md explains them."""

from typing import Literal, NamedTuple

from pydantic import computed_field

from .summary import JsonRecord, Summary

_WORTH_MENTION = 0.98  # of the error before


class PhaseRow(NamedTuple):
    element: str
    bus: str
    moves_with: str
    model_phase: str
    phase: str
    probability: float
    status: Literal["corrected", "confirmed", "unsure", "no meter"]


class ImpedanceRow(NamedTuple):
    element: str
    section: int | None
    factor: float
    low: float | None
    high: float | None
    status: Literal["corrected", "kept", "with all lines", "too little load", "no meter beyond"]


class OffLoadTapRow(NamedTuple):
    element: str
    winding: int
    model_tap: float
    tap: float
    estimate: float | None
    deviation: float | None
    meters: int
    status: Literal["corrected", "confirmed", "unsure", "as the source", "no meter beyond"]


class ResidualRow(NamedTuple):
    name: str
    element: str
    readings: int
    noise_pu: float
    offset_pu: float
    before_pu: float | None
    after_pu: float | None
    status: Literal["used", "biased", "erratic"]


CALIBRATION_TABLES = {
    "phases": PhaseRow._fields,
    "impedances": ImpedanceRow._fields,
    "offload_taps": OffLoadTapRow._fields,
    "residuals": ResidualRow._fields,
    "source_estimate": ("time_s", "v_pu", "deviation_pu", "model_pu"),
    "worst_meter": ("time_s", "read_pu", "before_pu", "after_pu"),
}


class UnseenError(JsonRecord):
    """Root mean squares of the readings less a model, on the days that were not fitted."""

    as_given_pu: float
    before_pu: float
    after_pu: float
    as_written_pu: float


class SourceFound(JsonRecord):
    """The estimate of the source's voltage, and what the written scenario makes of it."""

    mean_pu: float
    min_pu: float
    max_pu: float
    model_pu: float
    visible: bool
    used_as: Literal["series", "mean", "unused"]


class CalibrationSummary(Summary):
    """A finished calibration. `phases`, `impedances` and `taps` count their tables' statuses."""

    step_s: float
    loads: int
    loads_with_power: int
    loads_with_voltage: int
    fitted_days: int
    unseen_days: int
    unseen_from_s: float
    unseen_readings: int
    estimated_anew: str
    error: UnseenError
    error_of_all_meters: UnseenError
    meter_error_pu: float
    suspect_meters: int
    worst_meter: str
    source: SourceFound
    phases: dict[str, int]
    impedances: dict[str, int]
    taps: dict[str, int]
    uncertainty: dict[str, float]
    cannot_tell: list[str]

    @property
    def changes(self) -> list[str]:
        """What the script changes, in words."""
        lines = self.impedances.get("corrected", 0) + self.impedances.get("with all lines", 0)
        counts = {
            "phase": self.phases.get("corrected", 0),
            "tap": self.taps.get("corrected", 0),
            "impedance": lines,
        }
        return [f"{n:,} {word}{'s' * (n > 1)}" for word, n in counts.items() if n]

    @computed_field  # type: ignore[prop-decorator]
    @property
    def improved(self) -> bool:
        """Whether the corrections lower the error on the unseen days."""
        return bool(self.changes) and self.error.after_pu < _WORTH_MENTION * self.error.before_pu

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> list[str]:
        error, source = self.error, self.source
        days = f"{self.unseen_days} unseen day{'s' * (self.unseen_days > 1)}"
        change = f"from {error.before_pu:.4f} to {error.after_pu:.4f} pu"
        *most, last = self.changes or [""]
        made = f"Correcting {', '.join(most)}{' and ' * bool(most)}{last}"
        if not self.changes:
            first = (
                "The readings give no reason to change the network. "
                f"Its error on {days} is {error.after_pu:.4f} pu."
            )
        elif self.improved:
            first = f"{made} lowers the error on {days} {change}."
        else:
            first = f"{made} does not clearly help: the error on {days} goes {change}."
        own_source = ", with a source from these very readings" * (source.used_as == "series")
        lines = [
            first,
            f"About {self.meter_error_pu:.4f} pu of that looks like the meters' own error.",
            f"Before and after, {self.estimated_anew} estimated anew in each interval, from the "
            "other meters.",
            f"Run as they stand, the scenario as given is {error.as_given_pu:.4f} pu off, and the "
            f"written one {error.as_written_pu:.4f} pu{own_source}.",
        ]
        if self.suspect_meters:
            every = self.error_of_all_meters
            lines.append(
                f"{self.suspect_meters:,} biased or erratic meter(s) are not counted. With them, "
                f"the error goes from {every.before_pu:.4f} to {every.after_pu:.4f} pu."
            )
        was = "The source was" if source.visible else "With the taps held, the source would be"
        lines.append(
            f"{was} at {source.mean_pu:.4f} pu on average, and between {source.min_pu:.4f} and "
            f"{source.max_pu:.4f} pu. The scenario has it at {source.model_pu:.4f} pu."
        )
        return lines
