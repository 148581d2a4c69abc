"""From a forecast to the sampled blocks of one gain period, in each topology that is planned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...clock import format_clock
from ...closed_loop import Block, LinearNetwork
from ...control import InverterConfig
from ...errors import RunError
from ...feeder import Feeder
from ...feeder.compiled.cases import Cases
from ...feeder.schedule import Schedule
from ...forecast.ensemble import Ensemble, check_samples
from ...notes import Notes
from ...scenario import Scenario
from .clearing import BRIGHTENING
from .feedback.corrected import CorrectedSampler
from .feedback.errors import ModelErrors
from .sampling import Sampler
from .verify import HeldOut

_SAMPLE_TOLERANCE_PU = 2e-5
_MOST_UNSOLVED = 0.5  # of an interval's samples: more is a fault in the study, not a rare event


@dataclass(frozen=True)
class Part:
    """One forecast interval under one topology."""

    sampler: Sampler
    samples: Cases  # those of the design that have a power flow
    block: Block  # of those
    loop: LinearNetwork  # the block's network, as the rule for stability must see it
    unsolved: int  # how many more it drew, that have none
    held_out: HeldOut | None
    clearing: Block | None = None  # one sample, of a sky that clears against the forecast

    @property
    def unsolved_share(self) -> float:
        return self.unsolved / (self.unsolved + self.block.rho_rows.shape[1])


@dataclass(frozen=True)
class _Flows:
    """Samples and their voltages at q = 0, before there is a network to make a block with."""

    sampler: Sampler
    samples: Cases
    v_rows: np.ndarray
    v_der: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.v_rows[0]))

    def block(self, network: LinearNetwork) -> Block:
        return Block(network, self.v_rows, self.v_der, self.sampler.available(self.samples))


class Draws:
    """Holds a sampler for each planned topology, which is named by its number of events.

    With `errors`, the samplers' feeders have those of an estimate.
    """

    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        inverters: Sequence[InverterConfig],
        schedule: Schedule | None,
        errors: ModelErrors | None = None,
    ) -> None:
        self._scenario, self._schedule, self._errors = scenario, schedule, errors
        self._estimate: np.ndarray | None = None
        self._planned = [event for event in scenario.switching if event.planned]
        self._positions = feeder.network.controls.positions()
        self._feeders = {0: feeder}
        self.use(inverters)

    def use(self, inverters: Sequence[InverterConfig]) -> None:
        """Sample with these DERs from now on."""
        self._inverters = inverters
        self._samplers: dict[int, Sampler] = {}
        self._networks: dict[int, LinearNetwork] = {}

    def assume(self, estimate: np.ndarray) -> None:
        """Sample a feeder with these errors from now on."""
        self._estimate = estimate

    @property
    def notes(self) -> Notes:
        """What the samplers say of their solver."""
        return Notes(note for sampler in self._samplers.values() for note in sampler.flow.notes)

    def _topologies(self, start_s: float, end_s: float) -> list[int]:
        times = [event.time for event in self._planned]
        moments = [start_s, *(t for t in times if start_s < t < end_s)]
        return sorted({sum(t <= moment for t in times) for moment in moments})

    def _sampler(self, topology: int) -> Sampler:
        scenario, control = self._scenario, self._scenario.control
        if topology not in self._feeders:
            self._feeders[topology] = Feeder(scenario)
            for event in self._planned[:topology]:
                self._feeders[topology].switch(event)
        if topology not in self._samplers:
            feeder = self._feeders[topology]
            inverters, errors = self._inverters, self._errors
            sampler = self._samplers[topology] = (
                CorrectedSampler(scenario, feeder, inverters, errors)
                if errors
                else Sampler(feeder, control.base_kva, control.q_limit, inverters, scenario.feeder)
            )
            sampler.tolerance_pu = _SAMPLE_TOLERANCE_PU
            if sampler.flow.why_opendss:  # otherwise OpenDSS audits, and must be the more exact
                feeder.engine.tolerance_pu = max(feeder.engine.tolerance_pu, _SAMPLE_TOLERANCE_PU)
        sampler = self._samplers[topology]
        if isinstance(sampler, CorrectedSampler) and self._estimate is not None:
            sampler.assume(self._estimate)
        return sampler

    def _draw(
        self, sampler: Sampler, ensemble: Ensemble, members: np.ndarray, source_pu: float | None
    ) -> Cases:
        scenario, scheduled, count = self._scenario, None, len(members)
        if self._schedule is not None:
            rng = np.random.default_rng([scenario.seed, 16, round(ensemble.start_s), members[0]])
            share = (rng.permutation(count) + rng.random()) / count
            time_s = ensemble.start_s + share * (ensemble.end_s - ensemble.start_s)
            scheduled = self._schedule.foreseen(time_s)
        samples = sampler.samples(ensemble.load[members], ensemble.pv[members], scheduled)
        if source_pu is not None and scenario.transmission is not None:
            rng = np.random.default_rng([scenario.seed, 6, round(ensemble.start_s), members[0]])
            spread = scenario.transmission.spread_pu * rng.standard_normal(count)
            samples = replace(samples, source_pu=source_pu + spread)
            sampler.feeder.injections.set_source(source_pu)
        return sampler.with_controls(samples, self._positions) if sampler.flow.moving else samples

    def _intervals(
        self, start_s: float, end_s: float, forecast: list[Ensemble]
    ) -> dict[int, list[Ensemble]]:
        """The forecast's intervals that each topology sees during a period."""
        seen: dict[int, list[Ensemble]] = {}
        covered_s = start_s
        for ensemble in sorted(forecast, key=lambda e: e.start_s):
            span = max(ensemble.start_s, start_s), min(ensemble.end_s, end_s)
            if span[0] >= span[1] or span[0] > covered_s + 1e-6:
                continue
            covered_s = max(covered_s, span[1])
            for topology in self._topologies(*span):
                seen.setdefault(topology, []).append(ensemble)
        if covered_s < min(end_s, self._scenario.timeline.end_s) - 1e-6:
            raise RunError(f"the forecast has no interval for {format_clock(covered_s)}.")
        return seen

    def parts(
        self,
        start_s: float,
        end_s: float,
        forecast: list[Ensemble],
        source_pu: float | None,
        is_idle: Callable[[np.ndarray, bool], bool] = lambda v_rows, clearing: False,
    ) -> list[Part]:
        """Sample a period.

        Parameters
        ----------
        start_s, end_s
            The period, in study time.
        forecast
            Ensembles that cover it.
        source_pu
            The transmission voltage to design for, if there is one.
        is_idle
            Whether these judged voltages at q = 0, which may be a clearing's, lead to the same
            gains whatever X is. If all do, the last linearisation is used again.
        """
        scenario, parts = self._scenario, []
        seen = self._intervals(start_s, end_s, forecast)
        for topology, ensembles in seen.items():
            sampler, drawn = self._sampler(topology), []
            for e in ensembles:
                groups = _split(len(e.load), scenario.design.samples, check_samples(scenario))
                drawn.append([self._draw(sampler, e, g, source_pu) for g in groups if g.size])
            flows = [[_Flows(sampler, s, *sampler.try_flows(s)) for s in pair] for pair in drawn]
            for used, *_ in flows:
                if len(used.solved) < (1 - _MOST_UNSOLVED) * len(used.samples.load):
                    sampler.flows(used.samples)  # raises, with the cause
            last = self._networks.get(topology)
            clearings = [
                _clearing(pair[0], e) if scenario.design.clearing else None
                for pair, e in zip(flows, ensembles, strict=True)
            ]
            idle = all(is_idle(x.v_rows, False) for pair in flows for x in pair)
            idle = idle and all(is_idle(x.v_rows, True) for x in clearings if x)
            if last is None or not idle or not last.response.linear:
                del last
                self._networks.pop(topology, None)  # frees its matrices before the next are made
                self._networks[topology] = self._linearise([used for used, *_ in flows])
            networks = sampler.corrected(self._networks[topology])
            for pair, clearing in zip(flows, clearings, strict=True):
                parts.append(_part(*networks, clearing, *pair))
        for held in (self._feeders, self._samplers, self._networks):
            for topology in [key for key in held if key < min(seen)]:
                del held[topology]
        return parts

    def again(
        self, start_s: float, end_s: float, ensemble: Ensemble, source_pu: float | None
    ) -> Part | None:
        """Sample a past interval with all of its members, on the newest linearisation.

        None unless it had one topology throughout, which is still at hand.
        """
        topology, *later = self._topologies(start_s, end_s)
        if later or topology not in self._networks:
            return None
        sampler = self._sampler(topology)
        samples = self._draw(sampler, ensemble, np.arange(len(ensemble.load)), source_pu)
        flows = _Flows(sampler, samples, *sampler.try_flows(samples))
        if not flows.solved.size:
            return None
        return _part(*sampler.corrected(self._networks[topology]), None, flows)

    def _linearise(self, flows: list[_Flows]) -> LinearNetwork:
        solved = [x.samples.take(x.solved) for x in flows]
        load, p_kw = np.vstack([x.load for x in solved]), np.vstack([x.p_kw for x in solved])
        rows = [x.scheduled for x in solved if x.scheduled is not None]
        everything = Cases(load, p_kw, np.zeros_like(p_kw), np.vstack(rows) if rows else None)
        return flows[0].sampler.network(everything, self._scenario.design.sensitivity, with_p=True)


def _clearing(used: _Flows, ensemble: Ensemble) -> _Flows | None:
    """The member with the least load under a bright sky, with the taps where it had them."""
    if ensemble.pv_clear is None:
        return None
    sampler = used.sampler
    state = used.samples.take(
        np.argmin(used.samples.load @ sampler.feeder.injections.load_kw, keepdims=True)
    )
    bright = sampler.samples(state.load, BRIGHTENING * ensemble.pv_clear[None])
    state = replace(state, p_kw=bright.p_kw)
    flows = _Flows(sampler, state, *sampler.try_flows(state))
    return flows if flows.solved.size else None


def _part(
    network: LinearNetwork,
    loop: LinearNetwork,
    clearing: _Flows | None,
    used: _Flows,
    held: _Flows | None = None,
) -> Part:
    block, unsolved = used.block(network), len(used.samples.load) - len(used.solved)
    held_out = HeldOut(held.sampler, held.samples, held.block(network)) if held else None
    return Part(
        sampler=used.sampler,
        samples=used.samples.take(used.solved) if unsolved else used.samples,
        block=block.take(used.solved) if unsolved else block,
        loop=loop,
        unsolved=unsolved,
        held_out=held_out,
        clearing=clearing.block(network) if clearing else None,
    )


def _split(members: int, design: int, check: int) -> tuple[np.ndarray, np.ndarray]:
    """Disjoint members for the design and for its check, in proportion if there are too few."""
    if check and members < 2:
        raise RunError("verification needs a forecast of at least two members.")
    used = max(1, min(design, members * design // (design + check)))
    return np.arange(used), np.arange(used, min(members, used + check))
