"""The optimizer's model with some errors put into it, and what further errors would do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....closed_loop import DerOutput, LinearNetwork
from ....control import InverterConfig
from ....feeder import Feeder
from ....feeder.compiled.cases import Cases
from ....scenario import Scenario
from ..sampling import Sampler
from .errors import Belief, ModelErrors
from .paths import Paths

_NUDGE = 0.05  # of the nominal loads


class OperatingPoint(NamedTuple):
    """One state of the feeder, or the mean of several. Powers are in pu of the power base."""

    v_rows: np.ndarray
    load: np.ndarray  # multiples of nominal load
    available: np.ndarray  # this and the rest: for each of the network's columns
    q: np.ndarray
    curtailed: np.ndarray


class ErrorEffects(NamedTuple):
    """The pu by which voltages move per unit of each error, which is a column."""

    rows: np.ndarray
    sensed: np.ndarray


class CorrectedSampler(Sampler):
    """A sampler whose feeder has the errors of an estimate.

    Errors in powers go into the power flows. Those of the network are added to their results, along
    the paths from the source, so that the model in OpenDSS stays as it is.
    """

    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        inverters: Sequence[InverterConfig],
        errors: ModelErrors,
    ) -> None:
        control = scenario.control
        super().__init__(feeder, control.base_kva, control.q_limit, inverters, scenario.feeder)
        self.errors, self.paths = errors, (paths := Paths(feeder, self.flow.moving))
        self._sort_ders()
        of_phases = [feeder.ders[der].name for der in feeder.ders.of_phase]
        names = {
            **dict.fromkeys(("source", "wander"), [""] * len(paths.names)),
            **dict.fromkeys(("tap", "regulator", "impedance"), paths.branches),
            **dict.fromkeys(("pv", "noncompliant", "sensing"), of_phases),
            "load": [load.name for load in feeder.injections.loads],
            "meter": paths.names,
        }
        self._entries = {kind: errors.entries(kind, names[kind]) for kind in errors.places}
        self._sizes = {kind: len(of_kind) for kind, of_kind in names.items()}
        for kind in self._entries.keys() & {"source", "wander"}:
            self._entries[kind] *= (paths.at_source & paths.passes)[:, None]
        self._at_columns = paths.at_ders[np.flatnonzero(self._columns)]
        self.assume(errors.stated.mean)

    def assume(self, estimate: np.ndarray) -> None:
        """Take the feeder to have these errors from now on."""
        self.estimate, places = estimate, self.errors.places
        self._error = {kind: np.zeros(size) for kind, size in self._sizes.items()}
        self._error |= {kind: self._entries[kind] @ estimate[at] for kind, at in places.items()}
        self._gives = 1 - self._error["noncompliant"]

    def _cases(self, samples: Cases, output: DerOutput | None) -> Cases:
        if output is not None:  # a DER that withholds its vars gives up no power for them
            output = replace(output, curtailed=output.curtailed * self._gives[self._columns, None])
        cases, error = super()._cases(samples, output), self._error
        return replace(
            cases,
            load=cases.load * (1 + error["load"]) if error["load"].any() else cases.load,
            p_kw=cases.p_kw * (1 + error["pv"]),
            q_kvar=cases.q_kvar * self._gives,
        )

    def _sensed(self, of_rows: np.ndarray) -> np.ndarray:
        return self._response.sensed(self._at_columns @ of_rows)

    def try_flows(
        self, samples: Cases, output: DerOutput | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        (v_rows, v_der), error, paths = super().try_flows(samples, output), self._error, self.paths
        offsets = error["source"] + error["wander"] + error["tap"] + error["regulator"]
        added = paths.summed(error["impedance"][:, None] * paths.rises(v_rows) + offsets[:, None])
        return v_rows + added, v_der + self._sensed(added) + error["sensing"][self._columns, None]

    def corrected(self, network: LinearNetwork) -> tuple[LinearNetwork, LinearNetwork]:
        """The model's network as the DERs act on it, and as the rule for stability must see it.

        That rule does not count on any DER to withhold its vars.
        """
        assert network.r_rows is not None and network.r_der is not None
        larger, gives = self._error["impedance"][:, None], self._gives[self._columns]

        def parts(rows: np.ndarray, der: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if not larger.any():
                return rows, der
            added = self.paths.summed(larger * self.paths.rises_of_change(rows))
            return rows + added, der + self._sensed(added)

        (x_rows, x_der), (r_rows, r_der) = (
            parts(network.x_rows, network.x_der),
            parts(network.r_rows, network.r_der),
        )
        whole = LinearNetwork(x_rows, x_der, network.response, r_rows, r_der)
        if (gives == 1).all():
            return whole, whole
        x_rows, r_rows, acting_x, acting_r = (m * gives for m in (x_rows, r_rows, x_der, r_der))
        return (
            LinearNetwork(x_rows, acting_x, network.response, r_rows, acting_r),
            LinearNetwork(x_rows[:0], x_der, network.response, r_rows[:0], r_der),
        )

    @cached_property
    def _per_load(self) -> np.ndarray:
        """What the nominal power of the loads of each entry does to the judged voltages."""
        of_loads = self._entries["load"].T
        load = 0.5 + _NUDGE * np.vstack([0 * of_loads[:1], of_loads])
        none = np.zeros((len(load), len(self._gives)))
        v_rows = self.flow.magnitudes(Cases(load, none, none), 1e-8)[0]
        return np.asarray(np.nan_to_num(v_rows[:, 1:] - v_rows[:, :1]) / _NUDGE)

    def effects(self, network: LinearNetwork, at: OperatingPoint) -> ErrorEffects:
        """What further errors do before any DER answers them, on a network from `corrected`."""
        assert network.r_rows is not None
        paths, places, entries, columns = (
            self.paths,
            self.errors.places,
            self._entries,
            self._columns,
        )
        rises, gives = np.zeros((len(paths.names), len(self.estimate))), self._gives[columns]
        for kind, place in places.items():
            if kind in ("source", "wander", "tap", "regulator"):
                rises[:, place] = entries[kind]
            elif kind == "impedance":
                modelled = paths.rises(at.v_rows[:, None]) / (1 + self._error[kind][:, None])
                # The rise across the first branch has the source's offset in it.
                offset = (self._error["source"] + self._error["wander"])[:, None]
                rises[:, place] = entries[kind] * (modelled - offset)
            elif kind == "load":
                level = at.load @ entries[kind] / entries[kind].sum(0)
                rises[:, place] = paths.rises_of_change(self._per_load * level)
            elif kind in ("pv", "noncompliant"):
                each = entries[kind][columns] / gives[:, None]
                power = at.available if kind == "pv" else at.curtailed
                change = network.r_rows @ (each * power[:, None])
                if kind == "noncompliant":
                    change -= network.x_rows @ (each * at.q[:, None])
                rises[:, place] = paths.rises_of_change(change)
        rows = paths.summed(rises)
        sensed = self._sensed(rows)
        if "sensing" in places:
            sensed[:, places["sensing"]] = entries["sensing"][columns]
        return ErrorEffects(rows, sensed)

    def on_meters(self, rows: np.ndarray) -> np.ndarray:
        """What each error adds to the readings at some rows, beside its effect on the voltages."""
        found = np.zeros((len(rows), len(self.estimate)))
        if "meter" in self._entries:
            found[:, self.errors.places["meter"]] = self._entries["meter"][rows]
        return found

    def sensing_doubt_pu(self, belief: Belief) -> np.ndarray:
        """The standard deviation of each column's error in sensing."""
        variances = np.diag(belief.covariance)[self.errors.places["sensing"]]
        return np.asarray(np.sqrt(self._entries["sensing"][self._columns] @ variances))
