"""What the balance of energy at one meter says of its flows.

The site's own use is its import, less its export, plus its generation. No meter imports and exports
at one instant, though it may do both within an interval.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ...clock import DAY_S
from ..readings import AlignedReadings

_FEWEST_ROWS = 8
_TOLERANCE = 0.1  # of the energy, within which two sides of a balance agree
_LONGEST_STEP_S = 3600
_FALLEN = 0.1  # of what is usually taken, below which next to nothing is


@dataclass(frozen=True)
class Balance:
    """`kw` gives a flow's power at the times of `rows`, and `said` the columns that it is from."""

    rows: AlignedReadings
    flows: Collection[str]
    kw: Callable[[str], np.ndarray]
    said: Callable[[str], str]

    def _known(self, *flows: str) -> np.ndarray:
        """Flows by rows, where all of them have a reading."""
        stacked = np.array([self.kw(flow) for flow in flows])
        return stacked[:, ~np.isnan(stacked).any(axis=0)]

    def _taken_when(self, taken: str, given: str) -> tuple[np.ndarray, float]:
        """What is taken in the intervals in which much is given, and usually when nothing is."""
        taken_kw, given_kw = self._known(taken, given)
        idle_kw = taken_kw[given_kw == 0]
        usual_kw = float(np.median(idle_kw)) if len(idle_kw) >= _FEWEST_ROWS // 2 else np.nan
        return taken_kw[given_kw > 0.5 * given_kw.max(initial=0)], usual_kw

    def _at_once(self, taken: str) -> bool:
        """Whether something is taken in nearly every interval in which much is exported."""
        exporting_kw, idle_kw = self._taken_when(taken, "export")
        least_kw = np.fmin(0.02 * np.nanmax(self.kw("export")), _FALLEN * idle_kw)
        return bool(len(exporting_kw) and (exporting_kw > least_kw).mean() > 0.9)

    def meaning_of(self, used: str, *, at_meter: bool) -> str | None:
        """Whether a flow is the "import" or the site's "consumption". None if it may be either.

        Readings are `at_meter` if they are a utility's, whose meter cannot see the site's own use.
        """
        if "import" in self.flows:
            if "export" not in self.flows:
                return "consumption" if "generation" in self.flows else "import"
            usage, taken, given = self._known(used, "import", "export")
            is_net = given.any() and _agree(usage, taken - given, 0.01)
            return "import" if is_net or _agree(usage, taken, 0.01) else "consumption"
        if "export" not in self.flows or not self._at_once(used):
            return "import"
        if "generation" in self.flows:
            usage, made, given = self._known(used, "generation", "export")
            return "consumption" if _agree(given, np.maximum(made - usage, 0)) else None
        # An import falls away while the site exports, and its own use does not.
        exporting_kw, idle_kw = self._taken_when(used, "export")
        if np.median(exporting_kw) <= _FALLEN * idle_kw:
            return "import"
        steady = np.median(exporting_kw) > idle_kw / 2 and self.rows.step_s <= _LONGEST_STEP_S
        return "import" if at_meter and not steady else None

    def contradictions(self, signs: Collection[str]) -> Iterator[str]:
        """Doubts of the flows in `signs`, each as the end of a sentence that names the meter."""
        main, said = next(iter(signs)), self.said
        if "export" in signs and main != "export":
            yield from self._of_import_and_export(main)
        if {"generation", "export"} <= {*self.flows}:
            made, given = self._known("generation", "export")
            if given.sum() > (1 + _TOLERANCE) * made.sum():
                yield f"export more in {said('export')} than they generate in {said('generation')}"
        if main in ("usage", "consumption") and {"import", "export", "generation"} <= {*self.flows}:
            own, taken, given, made = self._known(main, "import", "export", "generation")
            if not _agree(own + given, taken + made):
                yield (
                    f"have {said(main)} and {said('export')} that do not add up to "
                    f"{said('import')} and {said('generation')}. A battery would explain it, and "
                    "is not in the load"
                )
        if {"usage", "generation"} <= {*self.flows} and not {"export", "net"} & {*self.flows}:
            sunny_kw, idle_kw = self._taken_when("usage", "generation")
            if idle_kw > 0 and len(sunny_kw) and np.median(np.abs(sunny_kw)) < 0.01 * idle_kw:
                yield (
                    f"use nothing in {said('usage')} while {said('generation')} flows, as import "
                    "and export do. So both lack what the site uses of its own PV. For the net "
                    "load, declare them as imports and exports in the layout"
                )
        if main == "net" and {"import", "export"} <= {*self.flows}:
            net, taken, given = self._known("net", "import", "export")
            if not _agree(net, taken - given):
                yield f"have a {said('net')} that is not {said('import')} less {said('export')}"

    def _of_import_and_export(self, main: str) -> Iterator[str]:
        taken, given = self.said(main), self.said("export")
        taken_kw, given_kw = self._known(main, "export")
        if len(taken_kw) < _FEWEST_ROWS or self.rows.step_s > _LONGEST_STEP_S:
            return
        if ((taken_kw < 0) & (given_kw > 0)).any():
            yield f"have negative values in {taken} beside {given}, so the export may count twice"
        elif self._at_once(main):
            yield (
                f"import in {taken} whenever they export in {given}. That is right only for phases "
                "or generation that are metered apart. Else one of the two is something else"
            )
        time_s = self.rows.time_s
        night = (time_s + 2 * 3600) % DAY_S < 6 * 3600  # from 22:00 to 04:00
        noon = np.abs(time_s % DAY_S - 12.5 * 3600) < 2 * 3600
        if night.any() and noon.any():
            net_kw = np.nan_to_num(self.kw(main)) - np.nan_to_num(self.kw("export"))
            if net_kw[night].mean() < 0 < net_kw[noon].mean():
                yield (
                    f"export in {given} at night and import in {taken} at noon. The two may be "
                    "swapped, or the clock wrong"
                )


def _agree(one: np.ndarray, other: np.ndarray, tolerance: float = _TOLERANCE) -> bool:
    return bool(np.abs(one - other).sum() <= tolerance * np.abs([one, other]).sum(axis=1).max())
