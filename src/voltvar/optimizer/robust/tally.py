"""What a strategy did in many worlds: the share that hold, and the error that matters most."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, Self

from pydantic import BaseModel

from ...scenario.uncertainty import ERRORS

BOUND_CONFIDENCE = 0.95


class WorldRow(NamedTuple):
    """One strategy in one world. A run that failed has no figures but its first.

    `excess_pu` is the furthest that a voltage got past a limit, and negative if none did.
    """

    strategy: str
    world: int
    holds: bool
    worst_hour_violation_fraction: float
    excess_pu: float | None = None
    trips: int = 0
    reactive_kvarh: float | None = None
    curtailed_kwh: float | None = None


class ErrorRow(NamedTuple):
    """A strategy's worst worlds, run again without one kind of error. The drops are means."""

    strategy: str
    error: str
    worlds: int
    failing: int
    mended: int
    violation_drop: float
    excess_drop_pu: float


class WorldTally(BaseModel, defer_build=True):
    """A strategy over all of its worlds. The energies are means."""

    strategy: str
    worlds: int
    held: int
    share: float
    share_at_least: float
    with_trips: int
    reactive_kvarh: float | None
    curtailed_kwh: float | None
    matters_most: str | None = None

    @classmethod
    def of(cls, rows: Sequence[WorldRow], errors: Sequence[ErrorRow] = ()) -> Self:
        """From one strategy's rows, and its errors as `ranked_errors` gives them."""
        held, ran = sum(row.holds for row in rows), [r for r in rows if r.excess_pu is not None]
        return cls(
            strategy=rows[0].strategy,
            worlds=len(rows),
            held=held,
            share=held / len(rows),
            share_at_least=round(share_bound(held, len(rows)), 4),
            with_trips=sum(row.trips > 0 for row in rows),
            reactive_kvarh=fmean(row.reactive_kvarh or 0 for row in ran) if ran else None,
            curtailed_kwh=fmean(row.curtailed_kwh or 0 for row in ran) if ran else None,
            matters_most=errors[0].error if errors and _gain(errors[0]) > (0, 0, 1e-5) else None,
        )

    def clause(self) -> str:
        """Such as "holds in 19 of 20 worlds, and DERs trip in 3"."""
        trips = f", and DERs trip in {self.with_trips:,}" if self.with_trips else ""
        return f"holds in {self.held:,} of {self.worlds:,} worlds{trips}"

    def blame(self) -> str:
        """A sentence on the error that matters most, or "" if none does."""
        key = self.matters_most
        return f"What matters most is {ERRORS[key]} (uncertainty.{key})." if key in ERRORS else ""


WORLD_TABLES = {
    "worlds": WorldRow._fields,
    "errors": ErrorRow._fields,
    "robustness": tuple(WorldTally.model_fields),
}


def share_bound(held: int, worlds: int) -> float:
    """Clopper and Pearson's lower bound on the share of all worlds that hold."""
    from scipy.special import betaincinv

    return float(betaincinv(held, worlds - held + 1, 1 - BOUND_CONFIDENCE)) if held else 0.0


def worst_worlds(rows: Sequence[WorldRow], most: int) -> list[WorldRow]:
    """The worlds to look for a cause in: some of those that fail, or else the two closest to it.

    They are spread over the failing ones, as the very worst have several causes at once.
    """
    ran = [row for row in rows if row.excess_pu is not None]
    ran.sort(key=lambda row: (row.holds, -row.worst_hour_violation_fraction, -(row.excess_pu or 0)))
    failing = sum(not row.holds for row in ran)
    count = min(failing, most)
    return [ran[(2 * i + 1) * failing // (2 * count)] for i in range(count)] or ran[:2]


def ranked_errors(
    worst: Sequence[WorldRow], without: Mapping[str, Sequence[WorldRow]]
) -> list[ErrorRow]:
    """The errors, by how much better the `worst` worlds are `without` each, all else alike."""
    found = []
    for error, rows in without.items():
        pairs = [(a, b) for a, b in zip(worst, rows, strict=True) if b.excess_pu is not None]
        if pairs:
            risks = [
                a.worst_hour_violation_fraction - b.worst_hour_violation_fraction for a, b in pairs
            ]
            drops_pu = [(a.excess_pu or 0) - (b.excess_pu or 0) for a, b in pairs]
            found.append(
                ErrorRow(
                    strategy=worst[0].strategy,
                    error=error,
                    worlds=len(pairs),
                    failing=sum(not a.holds for a, _ in pairs),
                    mended=sum(b.holds and not a.holds for a, b in pairs),
                    violation_drop=round(fmean(risks), 6),
                    excess_drop_pu=round(fmean(drops_pu), 6),
                )
            )
    return sorted(found, key=_gain, reverse=True)


def _gain(row: ErrorRow) -> tuple[int, float, float]:
    return row.mended, max(row.violation_drop, 0), row.excess_drop_pu
