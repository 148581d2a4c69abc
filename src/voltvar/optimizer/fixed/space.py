"""The settings that a grid code allows, as a table with a row for each group of DERs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...control import Curve, InverterConfig, VoltWatt
from ...control.codes import DEFAULT_PRESET, PRESETS, Ranges, code_for
from ...control.settings.advice import VAR_MODE_KEYS, states_var_limits
from ...control.settings.resolve import common_config
from ...errors import InputError
from ...scenario import Limits, Scenario

# The columns: the deadband's edges, the widths of the slopes beside it, the vars at their ends,
# and where Volt/Watt starts and how wide it is.
V2, V3, LOW_WIDTH, HIGH_WIDTH, INJECT, ABSORB, WATT_START, WATT_WIDTH = range(8)
# How far each column moves for the same effect as 1 pu on an edge, roughly.
UNITS = np.array([1.0, 1.0, 1.5, 1.5, 25.0, 25.0, 1.0, 1.5])
# The direction in which each column makes a curve act more.
MORE_ACTIVE = np.array([1.0, -1.0, -1.0, -1.0, 1.0, 1.0, -1.0, -1.0])
_DECIMALS = np.array([4, 4, 4, 4, 3, 3, 4, 4])
_USUAL_DEADBAND_PU = 0.03  # each way from Vref, where a code lets Vref move
_NARROWEST_PU = 0.01  # for codes that would allow a vertical step


@dataclass(frozen=True)
class Space:
    """`template` has all that is not chosen. With `watt`, its Volt/Watt points are chosen too.

    `capable` has the most injection and absorption of each row's DERs, as shares of their rating.
    """

    template: Curve
    ranges: Ranges
    capable: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    min_width_pu: float = _NARROWEST_PU
    watt: bool = False

    @cached_property
    def _most_q(self) -> np.ndarray:
        least, most = np.transpose([self.ranges.q_inject, self.ranges.q_absorb])
        return np.clip(np.floor(np.array(self.capable) * 1000 + 1e-6) / 1000, least, most)

    @cached_property
    def upper(self) -> np.ndarray:
        """The most of each column, for each row."""
        upper = np.tile(self.bounds[1], (len(self.capable), 1))
        upper[:, [INJECT, ABSORB]] = self._most_q
        return upper

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each column."""
        r = self.ranges
        narrow = max(r.min_width, self.min_width_pu)
        widths = [(narrow, max(narrow, r.v4_offset - _USUAL_DEADBAND_PU))] * 2
        lowest, highest = self._ends_pu
        q_shares = zip((r.q_inject[0], r.q_absorb[0]), self._most_q.max(0), strict=True)
        watt_narrow = max(r.watt_min_width, self.min_width_pu)
        watt_start = r.watt_v1[0], max(r.watt_v1[0], min(r.watt_v1[1], r.watt_v2[1] - watt_narrow))
        low, high = np.array(
            [
                (max(r.v_ref[0] - r.dead_low[1], lowest + narrow), r.v_ref[1] - r.dead_low[0]),
                (r.v_ref[0] + r.dead_high[0], min(r.v_ref[1] + r.dead_high[1], highest - narrow)),
                *widths,
                *q_shares,
                watt_start,
                (watt_narrow, max(watt_narrow, r.watt_v2[1] - r.watt_v1[0])),
            ]
        ).T
        return low, high

    @property
    def _ends_pu(self) -> tuple[float, float]:
        """The least V1 and the most V4."""
        r = self.ranges
        return r.v_ref[0] - r.v1_offset, r.v_ref[1] + r.v4_offset

    @property
    def deadband_pu(self) -> tuple[float, float]:
        """The least and the most of V3 - V2."""
        low, high = self.ranges.dead_low, self.ranges.dead_high
        return low[0] + high[0], low[1] + high[1]

    def fitted(
        self, configs: Sequence[InverterConfig], groups: np.ndarray, max_q_share: float
    ) -> "Space":
        """No curve asks for more vars than its DERs have, unless some lack the code's own.

        The ranges are taken to the DERs' nominal voltage, where that is not 1 pu.
        """
        shares = np.minimum([np.divide(c.limits()[1:], c.kva) for c in configs], max_q_share)
        if (code := code_for(self.template)).by_size:
            for row, c in zip(shares, configs, strict=True):
                if not states_var_limits(c):
                    row[:] = np.minimum(row, code.for_der(c.kva, c.limits()[0]).guaranteed_share)
        least, most = np.ones((groups.max() + 2, 2)), np.zeros((groups.max() + 2, 2))
        np.minimum.at(least, groups, shares)
        np.maximum.at(most, groups, shares)
        usual = self.template.q_share[0], -self.template.q_share[3]
        capable = (least if code.by_size else np.maximum(least, np.minimum(most, usual)))[:-1]
        tuned = [config for config, group in zip(configs, groups, strict=True) if group >= 0]
        return replace(self._on_nominal(tuned), capable=tuple(map(tuple, capable.tolist())))

    def _on_nominal(self, configs: Sequence[InverterConfig]) -> "Space":
        nominal_pu, *others = {c.curve.nominal_pu for c in configs} or {self.template.nominal_pu}
        if others:
            raise InputError(
                "feeder.nominal_v: the grid code is written in volts, and 230 V is not the same "
                "pu at all the DERs to be tuned. Set feeder.nominal_v = 230."
            )
        if nominal_pu == self.template.nominal_pu:
            return self
        ranges = self.ranges.on_nominal(nominal_pu / self.template.nominal_pu)
        return replace(self, template=self.template.on_nominal(nominal_pu), ranges=ranges)

    def first(self, limits: Limits) -> np.ndarray:
        """The table that a design starts from: one steep curve, which acts near the limits."""
        return self.steepest(limits.v_min_pu + 0.025, limits.v_max_pu - 0.025)[None]

    def steepest(self, v2_pu: float, v3_pu: float) -> np.ndarray:
        """The legal row nearest to these edges that has the most vars and the steepest slopes."""
        row = np.where(MORE_ACTIVE > 0, *self.bounds[::-1])
        row[[V2, V3]] = v2_pu, v3_pu
        return replace(self, capable=(tuple(self._most_q.max(0)),)).legal(row[None])[0]

    def legal(self, table: np.ndarray) -> np.ndarray:
        """The table, rounded as an inverter holds it, and moved inside the ranges."""
        places = 10.0**_DECIMALS
        table = MORE_ACTIVE * np.ceil(MORE_ACTIVE * table * places - 0.01) / places
        table = np.clip(table, self.bounds[0], self.upper)
        least, most = self.deadband_pu
        table[:, V2] = np.clip(table[:, V2], table[:, V3] - most, table[:, V3] - least)
        return table

    def points(self, table: np.ndarray) -> np.ndarray:
        """For each row: V1 to V4, Q1, Q4, and the two voltages of Volt/Watt."""
        v2, v3, low_width, high_width, inject, absorb, watt_start, watt_width = table.T
        least, most = self.ranges.watt_v2
        watt_end = np.clip(watt_start + watt_width, least, most)
        v1, v4 = np.clip([v2 - low_width, v3 + high_width], *self._ends_pu)
        return np.stack((v1, v2, v3, v4, inject, -absorb, watt_start, watt_end), axis=1)

    def curves(self, table: np.ndarray) -> list[Curve]:
        found, watt = [], self.template.volt_watt
        for row in (self.points(table).round(7) + 0.0).tolist():
            if self.watt and watt:
                watt = replace(watt, v_pu=row[6:])
            shares = row[4], 0.0, 0.0, row[5]
            found.append(replace(self.template, v_pu=row[:4], q_share=shares, volt_watt=watt))
        return found


def code_of(scenario: Scenario) -> str:
    """The grid code whose ranges hold."""
    return scenario.curve.preset if scenario.curve.preset in PRESETS else DEFAULT_PRESET


def chosen_keys(scenario: Scenario) -> tuple[str, ...]:
    """The keys of [curve] that a design replaces. A response time that is no setting stays."""
    sets_response = PRESETS[code_of(scenario)].ranges.sets_response
    return "settings", *VAR_MODE_KEYS, *("response_time",) * sets_response


def legal_space(scenario: Scenario) -> Space:
    """What may be chosen, in a scenario whose DERs are on the grid code's own curve."""
    return Space(common_config(scenario).curve, PRESETS[code_of(scenario)].ranges)


def legal_volt_watt(scenario: Scenario) -> VoltWatt | None:
    """The Volt/Watt that a design may switch on in such a scenario."""
    may = scenario.tune.volt_watt and scenario.curve.volt_watt is not False
    watt = common_config(scenario).curve.volt_watt or PRESETS[code_of(scenario)].volt_watt
    return watt if may else None
