"""Forecasts, as ensembles: each member is a state that the feeder may be in during an interval.

A member carries both the forecast's error and the variation inside the interval, so the members'
spread is the whole uncertainty that the optimizer designs for.
"""

import json
import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..clock import floor_to, spans
from ..control.settings.choice import verifies
from ..errors import RunError
from ..feeder import Feeder
from ..notes import Notes
from ..profiles.profile import Profiles
from ..scenario import Scenario


@dataclass(frozen=True)
class Ensemble:
    """Rows are members. There is one column for the whole feeder, or one per load or DER.

    `load` is in multiples of nominal load, and `pv` in shares of rated kVA. `pv_clear` is like one
    member of `pv`: the most that a cloudless sky would give in the interval, if the model knows.
    """

    start_s: float
    end_s: float
    load: np.ndarray
    pv: np.ndarray
    pv_clear: np.ndarray | None = None


class ForecastModel(Protocol):
    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` members of load and of PV for an interval, as known at `issued_s`."""


@runtime_checkable
class KnowsClearSky(Protocol):
    def pv_clear(self, issued_s: float, start_s: float, end_s: float) -> np.ndarray:
        """Each DER's highest cloudless output in an interval, as known at `issued_s`."""


def check_samples(scenario: Scenario) -> int:
    """How many members are held out of the design, to verify it."""
    if not verifies(scenario):
        return 0
    design = scenario.design
    smallest = min(design.epsilon_v_max or design.epsilon, design.epsilon_v_min or design.epsilon)
    return max(design.samples, math.ceil(10 / smallest))


class Forecaster:
    def __init__(self, scenario: Scenario, model: ForecastModel) -> None:
        self._scenario, self._model = scenario, model
        self.count = scenario.design.samples + check_samples(scenario)

    def horizon(self, issued_s: float) -> list[tuple[float, float]]:
        """The intervals from now through every gain period designed before the next forecast."""
        s = self._scenario
        designed_s = floor_to(issued_s, s.forecast.period) + s.forecast.period + s.design.lead
        last_s = min(designed_s, s.timeline.end_s) - 1e-4
        end_s = floor_to(last_s, s.design.period) + s.design.period
        return spans(issued_s, end_s, s.forecast.period)

    def issue(self, issued_s: float) -> list[Ensemble]:
        return [self.ensemble(issued_s, *span) for span in self.horizon(issued_s)]

    def ensemble(self, issued_s: float, start_s: float, end_s: float, draw: int = 0) -> Ensemble:
        """Another `draw` gives fresh members of the same forecast."""
        rng = np.random.default_rng([self._scenario.seed, 4, round(start_s * 1000), draw])
        load, pv = self._model(issued_s, start_s, end_s, self.count, rng)
        clear = None
        if isinstance(self._model, KnowsClearSky):
            clear = _narrow(self._model.pv_clear(issued_s, start_s, end_s)[None])[0]
        return Ensemble(start_s, end_s, _narrow(load), _narrow(pv), clear)


def _narrow(members: np.ndarray) -> np.ndarray:
    """One column where all are alike, which keeps the message small."""
    alike = np.allclose(members, members[:, :1], rtol=1e-12, atol=0)
    return np.ascontiguousarray(members[:, :1] if alike else members)


def correlated(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    """Unit Gaussian errors, with the given correlation between any two columns."""
    common, own = rng.standard_normal((shape[0], 1)), rng.standard_normal(shape)
    return math.sqrt(correlation) * common + math.sqrt(1 - correlation) * own


def instants(start_s: float, end_s: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return start_s + (end_s - start_s) * rng.permutation(np.arange(count) + rng.random()) / count


class FromProfiles:
    """A model that spreads the profiles by the errors that the scenario states."""

    def __init__(
        self, scenario: Scenario, feeder: Feeder, profiles: Profiles, notes: Notes
    ) -> None:
        self._seed, self._correlation = scenario.seed, scenario.forecast.correlation
        self._kinds = (
            (profiles.load, scenario.forecast.load_error),
            (profiles.pv, scenario.forecast.pv_error),
        )


def encode(issued_s: float, ensembles: list[Ensemble]) -> str:
    intervals = [
        {"start_s": e.start_s, "end_s": e.end_s, "load": e.load.tolist(), "pv": e.pv.tolist()}
        | ({} if e.pv_clear is None else {"pv_clear": e.pv_clear.tolist()})
        for e in ensembles
    ]
    return json.dumps({"issued_s": issued_s, "intervals": intervals})


def decode(text: str, loads: int, ders: int) -> list[Ensemble]:
    """Read a forecast message, refusing anything that is not usable data."""
    try:
        return [_from_json(interval, loads, ders) for interval in json.loads(text)["intervals"]]
    except (ValueError, KeyError, TypeError) as error:
        raise RunError(f"the forecast sent an unusable message ({error!r}).") from None


def checked_members(load: Any, pv: Any, loads: int, ders: int) -> tuple[np.ndarray, np.ndarray]:
    """Members that come from outside, as arrays. Raises ValueError if they cannot be used."""
    load, pv = np.array(load, dtype=float), np.array(pv, dtype=float)
    load, pv = (a[:, None] if a.ndim == 1 else a for a in (load, pv))
    for kind, members, width in (("load", load, loads), ("pv", pv, ders)):
        if members.ndim != 2 or members.shape[1] not in (1, width):
            raise ValueError(f"each member of {kind} needs 1 or {width} values")
        if not len(members) or len(members) != len(load):
            raise ValueError("load and pv need the same number of members, at least one")
        if not (np.abs(members) < 1e6).all():
            raise ValueError(f"{kind} holds NaN or an absurd value")
    return load, pv


def _from_json(interval: dict[str, Any], loads: int, ders: int) -> Ensemble:
    load, pv = checked_members(interval["load"], interval["pv"], loads, ders)
    if (clear := interval.get("pv_clear")) is not None:
        clear = np.array(clear, dtype=float, ndmin=1)
        if clear.shape not in ((1,), (ders,)) or not (np.abs(clear) < 1e6).all():
            raise ValueError(f"pv_clear needs 1 or {ders} numbers")
    return Ensemble(float(interval["start_s"]), float(interval["end_s"]), load, pv, clear)
