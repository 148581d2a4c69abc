"""The limits that `capacity` finds passed without added PV or without sun, which do not bind."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...analysis.wording import limit_value
from ...notes import Notes
from ...optimizer.fixed.rows import BASELINE, NO_ADDED_PV, NO_SUN, ApartRow, GrownPlacement
from ...recording import folder as files

_WARNINGS = {
    BASELINE: "Without added PV or control, the feeder already has {what}. Under every strategy, "
    "such a place and hour binds only where PV makes it worse.",
    NO_ADDED_PV: "Under {strategy}, the feeder has {what} even without added PV. Such a place and "
    "hour binds only where PV makes it worse.",
    NO_SUN: "Under {strategy}, the feeder has {what} when there is no sun, first with {kw:,.0f} kW "
    "of added PV. That does not bind, but needs a cure. The cause is the inverters' vars at night, "
    "or where the day left the regulators.",
}


def _in_words(row: ApartRow) -> str:
    if row.value is None:
        return "instants without a power flow or an equilibrium"
    where = f" at {row.element}" if row.element else ""
    when = "" if row.hour is None else f" in the hour from {row.hour:02d}:00"
    return f"{row.limit}{where} ({limit_value(row.limit, row.value)}{when})"


def write_apart(
    folder: Path,
    strategies: Sequence[str],
    parts: Mapping[tuple[int, int], GrownPlacement],
    notes: Notes,
) -> None:
    """Write apart.csv if it has rows, and warn of the worst of each kind.

    `parts` are by the numbers of their strategy and their placement, from 0.
    """
    table, found = [], defaultdict[tuple[str, str], list[ApartRow]](list)
    for (number, placement), part in sorted(parts.items()):
        for row in part.apart:
            # The baseline is that of every strategy, and only added PV has a placement.
            strategy = "" if row.why == BASELINE else strategies[number]
            if row.why == NO_SUN:
                table.append({"strategy": strategy, "placement": placement + 1, **vars(row)})
            elif row in found[strategy, row.why]:
                continue
            else:
                table.append({"strategy": strategy, **vars(row)})
            found[strategy, row.why].append(row)
    if table:
        files.append_rows(folder, "apart", table)
    for (strategy, why), rows in found.items():
        rows.sort(key=lambda row: abs((row.value or 0) - (row.allowed or 0)))
        what = ", and ".join(map(_in_words, {row.limit: row for row in rows}.values()))
        least_kw = min(row.pv_kw for row in rows)
        notes.warn("design", _WARNINGS[why].format(strategy=strategy, what=what, kw=least_kw))
