"""The ways in which the model may be wrong, as one vector, and what is believed of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....clock import DAY_S
from ....feeder import Feeder
from ....scenario import Scenario

_MOST_ENTRIES = 150  # of one kind. More elements share entries, in the model's order
_DRIFT_S = 365.0 * DAY_S  # over which a lasting error is taken to change by its own size
_WANDER_S = 3600.0
_IN_BAND_PU = 0.003  # how far a regulator may rest from where the model has it
_MOST_NONCOMPLIANT = 0.98  # which keeps each column of X
_LEAST_FACTOR = 0.1  # on an impedance or a size


@dataclass(frozen=True)
class Belief:
    """A normal distribution of the errors."""

    mean: np.ndarray
    covariance: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        """Takes independent unit errors to ones with this covariance."""
        jitter = 1e-12 * np.eye(len(self.mean))
        return np.asarray(linalg.cholesky(self.covariance + jitter, lower=True, check_finite=False))


class _Spread(NamedTuple):
    """One kind of error, by its standard deviations."""

    names: list[str]  # of the elements that may have it
    own: np.ndarray | float = 0.0
    common: np.ndarray | float = 0.0
    least_own: float = 0.0  # what learning allows for, whatever the scenario states
    least_common: float = 0.0
    mean: float = 0.0
    lasts_s: float = _DRIFT_S
    span: tuple[float, float] = (-math.inf, math.inf)


class ModelErrors:
    """Where each error lies in the vector. A kind that cannot occur has no entries.

    | Kind                   | One for each | Is                                       |
    |------------------------|--------------|------------------------------------------|
    | `source`, `wander`     | feeder       | pu added to the source: lasting, passing |
    | `tap`, `regulator`     | transformer  | pu added behind it: lasting, passing     |
    | `impedance`            | branch       | the share by which it is larger          |
    | `load`, `pv`           | load, DER    | the share by which its power is larger   |
    | `noncompliant`         | DER          | the share of its vars that it withholds  |
    | `sensing`, `meter`     | DER, node    | pu by which it reads too high            |

    Attributes
    ----------
    stated
        What `[uncertainty]` says.
    open_minded
        The same, but wide enough to learn errors that the table leaves out.
    """

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        learns = scenario.design.learns
        self._entries: dict[str, dict[str, int]] = {}
        self.places: dict[str, slice] = {}
        stated, widened, kinds, size = [], [], [], 0
        for kind, spread in _spreads(scenario, feeder).items():
            count = len(spread.names)
            least = learns and spread.least_own + spread.least_common
            if not count or not (np.any(spread.own + spread.common) or spread.mean or least):
                continue
            entry = np.arange(count) * min(count, _MOST_ENTRIES) // count
            self._entries[kind] = dict(zip(spread.names, entry.tolist(), strict=True))
            self.places[kind] = slice(size, size := size + entry[-1] + 1)
            stated.append(_covariance(entry, spread.own, spread.common))
            own = np.maximum(spread.own, spread.least_own)
            widened.append(_covariance(entry, own, np.maximum(spread.common, spread.least_common)))
            kinds += [(spread.mean, spread.lasts_s, *spread.span)] * (entry[-1] + 1)
        mean, self._lasts_s, self._lowest, self._highest = np.array(kinds).reshape(-1, 4).T
        self.stated, self.open_minded = (
            Belief(self.possible(mean), linalg.block_diag(np.zeros((0, 0)), *parts))
            for parts in (stated, widened)
        )

    def entries(self, kind: str, names: list[str]) -> np.ndarray:
        """A row for each name, with a 1 at its entry among those of a kind, if it has one."""
        place, entry = self.places[kind], self._entries[kind]
        chosen = np.array([entry.get(name, -1) for name in names]).reshape(-1, 1)
        return np.asarray(chosen == np.arange(place.stop - place.start), float)

    def possible(self, errors: np.ndarray) -> np.ndarray:
        """Errors, cut to what a feeder can have."""
        return np.asarray(np.clip(errors, self._lowest, self._highest))

    def aged(self, belief: Belief, passed_s: float) -> Belief:
        """What is left of a belief after some time, as each error is a Gauss-Markov process."""
        kept, prior = np.exp(-max(passed_s, 0) / self._lasts_s), self.open_minded
        return Belief(
            prior.mean + kept * (belief.mean - prior.mean),
            prior.covariance + np.outer(kept, kept) * (belief.covariance - prior.covariance),
        )


def _covariance(
    entry: np.ndarray, own: np.ndarray | float, common: np.ndarray | float
) -> np.ndarray:
    """Of the mean errors of the elements that share each entry."""
    counts, ones = np.bincount(entry), np.ones(len(entry))
    together = np.bincount(entry, common * ones) / counts
    return np.diag(np.bincount(entry, own**2 * ones) / counts**2) + np.outer(together, together)


def _spreads(scenario: Scenario, feeder: Feeder) -> dict[str, _Spread]:
    told, network, loads = scenario.uncertainty, feeder.network, feeder.injections.loads
    uniform = 1 / math.sqrt(3)  # the standard deviation, per half-width
    series = [name for name, branch in network.branches.items() if len(set(branch.buses)) > 1]
    is_line = np.array([name.startswith("line.") for name in series])
    transformers = [name for name in series if name.startswith(("transformer.", "autotrans."))]
    acting = list(network.controls.tap_windings) if scenario.feeder.controls == "acting" else []
    ders = [der.name for der in feeder.ders]
    # A customer on another phase is missing from its own, and makes a neighbour there seem larger.
    moved = math.sqrt(2 * told.wrong_phase)
    moved_loads = moved * np.array([len(load.conductors) < 3 for load in loads])
    moved_ders = moved * np.array([len(der.pairs) == 1 for der in feeder.ders])
    larger = _LEAST_FACTOR - 1, math.inf
    bias_pu = scenario.meters.bias_pu if scenario.meters and scenario.design.learns else 0.0
    source_pu, wander_pu = uniform * told.source_pu, uniform * told.source_wander_pu
    return {
        "source": _Spread([""], source_pu, least_own=0.01),
        "wander": _Spread([""], wander_pu, lasts_s=_WANDER_S),
        "tap": _Spread(transformers, least_own=0.003),
        "regulator": _Spread(
            acting,
            min(math.hypot(source_pu, wander_pu), _IN_BAND_PU),
            least_own=_IN_BAND_PU,
            lasts_s=_WANDER_S,
        ),
        "impedance": _Spread(
            series,
            uniform * told.impedance * is_line,
            uniform * told.impedance_common * is_line,
            least_own=0.05,
            least_common=0.0 if told.impedance_common else 0.1,
            span=larger,
        ),
        "load": _Spread(
            [load.name for load in loads], np.hypot(uniform * told.load, moved_loads), span=larger
        ),
        "pv": _Spread(ders, moved_ders, span=larger),
        "noncompliant": _Spread(
            ders,
            np.sqrt(told.noncompliant * (1 - told.noncompliant) + moved_ders**2),
            least_own=0.1,
            mean=told.noncompliant,
            span=(-1.0, _MOST_NONCOMPLIANT),
        ),
        "sensing": _Spread(
            ders, uniform * told.sensing_pu, uniform * told.sensing_common_pu, 0.002, 0.002
        ),
        "meter": _Spread([point.name for point in network.points], bias_pu),
    }
