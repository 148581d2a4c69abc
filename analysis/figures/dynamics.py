"""Figures of single steps: the response to new gains, and a loop that oscillates."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..charts import COLOURS, DASHES, Axis, Chart, Marks, Subplot, span
from ..result import chunks
from ..runs import Run
from ..wording import amount, percent
from .voltage import limit_rules

_LONGEST_STEP_S, _OSCILLATION_STEPS = 2.0, 30
_VISIBLE = 0.01  # the least move of q that is worth a figure, as a share of the rating
_NOISE_GAIN = 30  # what a steep curve makes of sensing noise: shares of the rating per pu
_LEAST_TURNS = 2


@dataclass(frozen=True)
class DetailWindow:
    run: Run
    window: pd.DataFrame
    zero_s: float
    scores: np.ndarray  # of each DER phase, as a share of its rating


def _stretches(run: Run) -> Iterator[pd.DataFrame]:
    """The unbroken stretches of the trace that has every step."""
    if run.settled or run.step_s > _LONGEST_STEP_S:
        return
    held = None
    for chunk in chunks(run.result, "detail"):
        held = chunk if held is None else pd.concat([held.iloc[-1000:], chunk])
        cuts = [0, *np.flatnonzero(np.diff(held.index) > 1.5 * run.step_s) + 1]
        yield from (held.iloc[a:b] for a, b in itertools.pairwise(cuts))
        held = held.iloc[cuts[-1] :]
    if held is not None:
        yield held


def _ratings_kva(run: Run) -> np.ndarray:
    return np.array([d.kva / len(d.phases) for d in run.network.ders.values() for _ in d.phases])


def _vars(window: pd.DataFrame) -> np.ndarray:
    return window.to_numpy()[:, window.shape[1] // 2 :]


def find_oscillation(run: Run) -> DetailWindow | None:
    """Where q goes back and forth the most, if it does so anywhere."""
    best, kva = None, _ratings_kva(run)
    visible = _VISIBLE + _NOISE_GAIN * run.scenario["control"]["noise_pu"]
    for stretch in _stretches(run) if run.summary.reactive_kvarh else ():
        # The end of a stretch, so that the response to a change is not taken for oscillation.
        window = stretch.iloc[-min(_OSCILLATION_STEPS, len(stretch) // 2 + 1) :]
        moves = np.diff(_vars(window) / kva, axis=0)
        turns = (moves[1:] * moves[:-1] < 0) & (np.abs(np.diff(moves, axis=0)) > 2 * visible)
        # Each change of the load and the PV may explain one turn, and a ringing that dies away.
        explained = len(window) * run.step_s / run.scenario["time"]["profile_step"]
        turning = turns.sum(0) >= _LEAST_TURNS + explained * (not run.extremes.oscillates)
        if turning.any():
            keeps_moving = np.median(np.abs(moves), axis=0) > visible / 2
            scores = np.abs(moves).mean(0) * (turning & keeps_moving)
            if scores.sum() > (best.scores.sum() if best else 0):
                best = DetailWindow(run, window.copy(), window.index[0], scores)
    return best


def _panels(found: DetailWindow) -> list[Subplot]:
    """The DER phase that scores highest, and a middling one."""
    window = found.window
    phases = [name.removeprefix("q_kvar:") for name in window.columns[window.shape[1] // 2 :]]
    ranked = np.argsort(-found.scores, kind="stable")
    chosen = dict.fromkeys(phases[i] for i in (ranked[0], ranked[len(ranked) // 3]))
    seconds = np.round(window.index - found.zero_s, 6)
    x = Axis(f"Seconds from {found.run.calendar.moment(found.zero_s)}", "seconds")

    def series(kind: str) -> list[Marks]:
        return [
            Marks(
                f"{kind}:{phase}",
                seconds,
                window[f"{kind}:{phase}"],
                "steps",
                label=phase,
                colour=COLOURS[i],
                dash=DASHES[i],
                run=found.run.label,
            )
            for i, phase in enumerate(chosen)
        ]

    low, high = span(*(s.y for s in series("v_pu")))
    volts = Axis("Voltage (pu)", limits=(low, high))
    rules = [rule for rule in limit_rules(found.run) if low < rule.value < high]
    return [
        Subplot("", x, Axis("Q (kvar)"), series("q_kvar")),
        Subplot("", x, volts, series("v_pu"), rules),
    ]


def oscillation(found: Sequence[DetailWindow]) -> Chart | None:
    if not found:
        return None
    worst = max(found, key=lambda window: window.scores.sum())
    return Chart(
        "oscillation",
        "A swing, step by step",
        caption=f"Two DER phases under {worst.run.label}, where q goes back and forth the most "
        f"among the stretches recorded at every step: by up to {percent(worst.scores.max())} of "
        f"the rating, or {amount((worst.scores * _ratings_kva(worst.run)).max())} kvar, in a "
        "step.",
        panels=_panels(worst),
        columns=2,
        height=230,
    )


def gain_transient(run: Run) -> Chart | None:
    starts_s, best, kva = run.table("gains").time_s.to_numpy(float)[1:], None, _ratings_kva(run)
    for stretch in _stretches(run) if len(starts_s) else ():
        for start_s in starts_s[(starts_s > stretch.index[0]) & (starts_s < stretch.index[-1])]:
            window = stretch.loc[start_s - 2 : start_s + 8]
            scores = np.ptp(_vars(window), axis=0) / kva
            if scores.max() > _VISIBLE and (best is None or scores.sum() > best.scores.sum()):
                best = DetailWindow(run, window.copy(), start_s, scores)
    if best is None:
        return None
    return Chart(
        "transient",
        "The response to new gains",
        caption="Two DER phases at every step, around the new gains that moved q most "
        f"({run.label}).",
        panels=_panels(best),
        columns=2,
        height=230,
    )
