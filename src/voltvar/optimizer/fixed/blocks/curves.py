"""The block of Volt/Var and Volt/Watt curves, with a row for each group of DERs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ....control import Curve, InverterConfig
from ....scenario import Limits
from ..period import Period
from ..space import ABSORB, INJECT, UNITS, V2, V3, WATT_START, WATT_WIDTH, Space, legal_space
from .base import ContinuousBlock

# Where it costs next to nothing, a curve should be ready for voltages that the period lacks: all
# of its vars, on steep slopes that begin where the period ends.
_TIE_BREAK = np.array([-0.3, 0.3, 0.02, 0.02, -0.005, -0.005, 0.03, 0.02])
_FIELDS = "v1_pu", "v2_pu", "v3_pu", "v4_pu", "q1_kvar", "q4_kvar", "watt_v1_pu", "watt_v2_pu"


def with_curves(
    configs: Sequence[InverterConfig], groups: np.ndarray, curves: Sequence[Curve]
) -> list[InverterConfig]:
    """Give each inverter the curve of its group. Group -1 keeps what it has."""
    pairs = zip(configs, groups.tolist(), strict=True)
    return [c if group < 0 else c.with_curve(curves[group], c.balanced) for c, group in pairs]


@dataclass(frozen=True, eq=False)
class Curves(ContinuousBlock):
    """`space` has the columns' meaning, and what the grid code and the DERs allow."""

    space: Space
    units = UNITS

    @classmethod
    def start(cls, period: Period, configs: Sequence[InverterConfig], tunable: np.ndarray) -> Self:
        """One curve for all tunable DERs."""
        scenario, groups = period.scenario, np.where(tunable, 0, -1)
        space = legal_space(scenario).fitted(configs, groups, scenario.tune.max_q_share)
        return cls(space.first(scenario.limits), groups, space)

    def quiet(self, limits: Limits) -> Self:
        """Curves that give as few vars as the code allows until the upper limit is passed."""
        row = self.space.steepest(limits.v_min_pu, limits.v_max_pu)
        row[INJECT] = self.bounds[0][INJECT] if row[V2] > limits.v_min_pu else row[INJECT]
        return self.at(np.tile(row, (len(self.values), 1))).rounded()

    def steepest(self, v2_pu: float, v3_pu: float) -> Self:
        """All vars on the steepest slopes, from about these edges. Volt/Watt stays as it is."""
        table = self.values.copy()
        table[:, :WATT_START] = self.space.steepest(v2_pu, v3_pu)[:WATT_START]
        return self.at(table).rounded()

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.bounds[0], self.space.upper

    @property
    def free(self) -> list[int]:
        low, high = self.space.bounds
        return [c for c in range(8 if self.space.watt else WATT_START) if high[c] > low[c]]

    def on_inverters(self, configs: Sequence[InverterConfig]) -> list[InverterConfig]:
        return with_curves(configs, self.groups, self.space.curves(self.values))

    def write(self, phases: np.ndarray, ders: np.ndarray) -> None:
        """Set the points in a fleet's records, which is far quicker than making a new fleet."""
        tuned = self.groups[ders] >= 0
        points = self.space.points(self.values)[self.groups[ders][tuned]]
        points[:, 4:6] *= phases["kva"][tuned, None]
        for field, values in zip(_FIELDS[: 8 if self.space.watt else 6], points.T, strict=False):
            phases[field][tuned] = values

    def perturbed(self, column: int, delta_pu: float) -> tuple[np.ndarray, np.ndarray]:
        up, down = super().perturbed(column, delta_pu)
        if column == V2:
            up[:, V2] = np.minimum(up[:, V2], up[:, V3])
        elif column == V3:
            down[:, V3] = np.maximum(down[:, V3], down[:, V2])
        elif column in (INJECT, ABSORB):
            down[:, column] = np.maximum(down[:, column], 0)
        return up, down

    def clipped(self, values: np.ndarray) -> Self:
        values[:, V2] = np.minimum(values[:, V2], values[:, V3])
        return super().clipped(values)

    def rounded(self) -> Self:
        return self.at(self.space.legal(self.values))

    def constraints(self) -> list[tuple[dict[int, int], np.ndarray]]:
        """The most and the least deadband, and the end of Volt/Watt."""
        table, (least, most) = self.values, self.space.deadband_pu
        width = table[:, V3] - table[:, V2]
        watt_room = self.space.ranges.watt_v2[1] - table[:, WATT_START] - table[:, WATT_WIDTH]
        watt = [({WATT_START: 1, WATT_WIDTH: 1}, watt_room)] if self.space.watt else []
        return [({V3: 1, V2: -1}, most - width), ({V3: -1, V2: 1}, width - least), *watt]

    def tie_break(self) -> np.ndarray:
        shares = np.tile(_TIE_BREAK, (len(self.values), 1))
        # A side without vars moves outward, to where it could have them for nothing.
        shares[:, [V2, V3]] *= np.where(self.values[:, [INJECT, ABSORB]] < 0.02, -1, 1)
        return shares
