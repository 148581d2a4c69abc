"""Whether a run was fine. Every sentence of a report that says so comes from here."""

from dataclasses import dataclass

from ..control.settings.supply import STANDARDS
from .figures.dynamics import DetailWindow, find_oscillation
from .page import Tone
from .runs import Run
from .wording import count, percent


def allowed_risk(run: Run) -> float:
    """The epsilon of the side that was passed; the smaller, if both were."""
    design, (low, high) = run.scenario["design"], run.limits
    passed = {
        "epsilon_v_min": (run.summary.v_min_pu or low) < low,
        "epsilon_v_max": (run.summary.v_max_pu or high) > high,
    }
    sides = [design.get(key, design["epsilon"]) for key in passed if passed[key]]
    return float(min(sides, default=design["epsilon"]))


@dataclass(frozen=True)
class Judgement:
    run: Run
    allowed: float  # the risk that it is judged against
    oscillation: DetailWindow | None

    @property
    def judged(self) -> bool:
        return self.run.summary.v_max_pu is not None

    @property
    def within_risk(self) -> bool:
        return self.judged and self.run.summary.risk <= self.allowed

    @property
    def oscillates(self) -> bool:
        stepped = self.run.summary.reactive_kvarh and not self.run.settled
        return self.oscillation is not None or bool(stepped and self.run.extremes.oscillates)

    @property
    def unstable(self) -> bool:
        summary = self.run.summary
        return self.oscillates or summary.oscillating_steps + summary.unsettled_steps > 0

    @property
    def faults(self) -> list[str]:
        """What is wrong with a run apart from its voltages, each as a clause."""
        summary, found = self.run.summary, []
        if summary.trips:
            verb = "would have tripped" if self.run.settled else "tripped"
            found.append(f"DERs {verb} {count(summary.trips, 'time')}")
        if steps := summary.hunting_steps:
            found.append(f"the regulators came to no rest at {count(steps, 'step')}")
        if steps := summary.oscillating_steps:
            found.append(
                f"the real loop would oscillate at {percent(steps / summary.steps)} of the steps"
            )
        if steps := summary.unsettled_steps:
            found.append(f"no equilibrium was found at {count(steps, 'step')}")
        if self.oscillates:
            found.append("the inverters' vars swung from step to step")
        return found

    @property
    def overload(self) -> str:
        """A clause on the worst overload of a rating that the model states, or ""."""
        stated = self.run.summary.stated_loading
        if not stated or stated.max <= 1:
            return ""
        return f"{stated.element} was loaded to {100 * stated.max:.1f} %"

    @property
    def missed_standard(self) -> str:
        """A clause, if the run misses the standard that goes with its grid code. Or ""."""
        found = self.run.summary.compliance
        name = getattr(found, "standard", None)
        if name not in STANDARDS or getattr(found, name).met:
            return ""
        return f"the 10-minute means did not meet {STANDARDS[name].title}"

    @property
    def passes(self) -> bool:
        return self.run.summary.complete and self.within_risk and not self.faults

    @property
    def tone(self) -> Tone:
        if not self.run.summary.complete or not self.within_risk or self.unstable:
            return "bad"
        return "mixed" if self.faults or self.overload or self.missed_standard else "good"

    @property
    def cost_kvarh(self) -> float:
        """Reactive energy, with curtailment at the scenario's price."""
        summary, price = self.run.summary, self.run.scenario["design"]["curtailment_price"]
        return float(summary.reactive_kvarh + price * summary.curtailed_kwh)


def judge(runs: list[Run]) -> list[Judgement]:
    """Runs that are set side by side are all judged against the smallest epsilon among them."""
    allowed = min(map(allowed_risk, runs))
    return [Judgement(run, allowed, find_oscillation(run)) for run in runs]


def best(judgements: list[Judgement]) -> Judgement:
    """The cheapest that passes, or else the one that comes closest."""
    if passing := [j for j in judgements if j.passes]:
        return min(passing, key=lambda j: j.cost_kvarh)
    return min(
        judgements, key=lambda j: (j.unstable, not j.within_risk, j.run.summary.risk, j.cost_kvarh)
    )
