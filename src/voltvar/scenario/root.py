"""The scenario: every setting of a study. Durations and times are held in seconds."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PrivateAttr, field_validator

from ..clock import Timeline
from ..errors import InputError
from .calibrate import Calibrate, Measurements
from .control import Control, CurveSettings, Protection
from .design import Design, ForecastSettings
from .federation import Device, Federation, Transmission
from .feeder import Ders, FeederSettings, Switching
from .meters import Meters
from .profiles import Files, ProfileSettings, Site
from .run import Limits, OutputSettings, Time
from .section import Section
from .tune import Capacity, Tune
from .uncertainty import Uncertainty

FORMAT = 1


class Scenario(Section):
    """A study is one TOML file. These keys stand at its top, before any table."""

    format: Literal[1] = 1
    """The version of the scenario format."""
    name: Annotated[str, Field(min_length=1, max_length=200)] = "study"
    """What the study is called in its report and in the names of its result folders."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes all that is random in the synthetic profiles, the forecasts and the noise."""
    time: Time = Time()
    feeder: FeederSettings = FeederSettings()
    ders: Ders = Ders()
    profiles: ProfileSettings = ProfileSettings()
    site: Site = Site()
    files: Files = Files()
    limits: Limits = Limits()
    control: Control = Control()
    curve: CurveSettings = CurveSettings()
    protection: Protection = Protection()
    forecast: ForecastSettings = ForecastSettings()
    design: Design = Design()
    meters: Meters | None = None
    switching: list[Switching] = []
    federation: Federation = Federation()
    transmission: Transmission | None = None
    devices: dict[str, Device] = {}
    uncertainty: Uncertainty = Uncertainty()
    measurements: Measurements = Measurements()
    calibrate: Calibrate = Calibrate()
    tune: Tune = Tune()
    capacity: Capacity = Capacity()
    output: OutputSettings = OutputSettings()

    _source: Path = PrivateAttr(default=Path("scenario.toml"))

    @field_validator("switching")
    @classmethod
    def _in_time_order(cls, events: list[Switching]) -> list[Switching]:
        return sorted(events, key=lambda event: event.time)

    @property
    def source(self) -> Path:
        """The file that it was read from."""
        return self._source

    def problem(self, key: str, text: str) -> str:
        """A problem with one key, worded for an InputError."""
        return f"{self._source}: {key}: {text}"

    def refusal(self, key: str, text: str) -> InputError:
        return InputError(self.problem(key, text))

    def for_designer(self) -> "Scenario":
        """What a forecast, an optimizer or a tuner may know: its own model, and no world."""
        known = self
        if path := self.feeder.design_path:
            model = {"case": None, "path": path, "design_path": None}
            known = known.model_copy(update={"feeder": self.feeder.model_copy(update=model)})
        if self.uncertainty.world:
            table = self.uncertainty.model_copy(update={"world": 0})
            known = known.model_copy(update={"uncertainty": table})
        return known

    def without_design_path(self) -> "Scenario":
        """The scenario with the feeder that runs as its only model."""
        feeder = self.feeder.model_copy(update={"design_path": None})
        return self.model_copy(update={"feeder": feeder})

    @property
    def metering(self) -> Meters | None:
        """The keys of the meters, if any run."""
        return self.meters or (Meters() if self.design.learns else None)

    @property
    def timeline(self) -> Timeline:
        steps = round(self.time.duration / self.time.step)
        return Timeline(self.time.start, self.time.step, steps)
