"""Figures of what the inverters did: each curve, with the points at which it operated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...notes import listed
from ...recording import DerRecord
from ..charts import BLACK, GREY, SKY, Axis, Chart, Marks, Rule, Subplot, span
from ..reduction import side_by_side
from ..result import chunks, column_names
from ..runs import Run
from .voltage import title

_MOST_DERS, _MOST_POINTS = 150, 3000  # in one panel
_MOST_DESIGNS = 48
_CELL_PU, _CELL_PERCENT = 1e-4, 0.2  # points that share a cell are drawn once
_ENERGISED_PU = 0.5
Corners = tuple[tuple[float, ...], tuple[float, ...]]  # voltages in pu, and shares of a rating
Cloud = tuple[np.ndarray, np.ndarray]  # voltages in pu, and powers in % of a rating


class _Kind(NamedTuple):
    column: str
    label: str
    rating: str


_VARS = _Kind("q_kvar", "Q (% of kVA)", "kva")
_WATTS = _Kind("p_kw", "P (% of rated kW)", "p_max_kw")


def _corners(der: DerRecord, kind: _Kind) -> Corners | None:
    if (curve := der.curve) is None:
        return None
    if kind is _WATTS:
        return (curve.volt_watt.v_pu, curve.volt_watt.p_share) if curve.volt_watt else None
    return (
        (curve.v_pu, curve.q_share) if curve.power_factor is None and any(curve.q_share) else None
    )


def _distinct(v_pu: np.ndarray, percent: np.ndarray) -> Cloud:
    cells = np.round(v_pu / _CELL_PU) * 4096 + np.round(percent / _CELL_PERCENT)
    kept = np.unique(cells, return_index=True)[1]
    return v_pu[kept], percent[kept]


def _clouds(run: Run, groups: list[list[str]], kind: _Kind) -> list[Cloud]:
    """The operating points of each group of DERs, from the traces."""
    ders, traced = run.network.ders, set(column_names(run.result, "voltages"))
    groups = [[n for n in group if traced >= set(ders[n].phases.values())] for group in groups]
    names = list(dict.fromkeys(name for group in groups for name in group))
    points = list(dict.fromkeys(p for name in names for p in ders[name].phases.values()))
    powers = [f"{kind.column}:{phase}" for name in names for phase in ders[name].phases]
    clouds: list[Cloud] = [(np.empty(0), np.empty(0))] * len(groups)
    traces = chunks(run.result, "voltages", points), chunks(run.result, "ders", powers)
    for volts, output in side_by_side(*traces) if names else ():
        found, v_all, power_all = {}, volts.to_numpy(), output.to_numpy()
        for name in names:
            phases = ders[name].phases
            v_pu = v_all[:, [volts.columns.get_loc(point) for point in phases.values()]]
            power = power_all[:, [output.columns.get_loc(f"{kind.column}:{p}") for p in phases]]
            if ders[name].balanced:
                v_pu, power = v_pu.mean(1, keepdims=True), power.mean(1, keepdims=True)
            rating = (getattr(ders[name], kind.rating) or ders[name].kva) / len(phases)
            live = v_pu > _ENERGISED_PU
            found[name] = v_pu[live], 100 * power[live] / rating
        for i, group in enumerate(groups):
            parts = [clouds[i], *(found[name] for name in group)]
            clouds[i] = _distinct(*map(np.concatenate, zip(*parts, strict=True)))
    return clouds


def _designed(run: Run, der: DerRecord, edges: tuple[float, float]) -> list[Marks]:
    """The curves that the broadcasts stand for, from the steepest to the flattest."""
    gains = run.table("gains").dropna(subset="s").sort_values("s")
    gains = gains[gains.s > 0]
    if gains.empty or der.curve:
        return []
    x, y, texts = list[float](), list[float](), list[str]()
    for row in gains.iloc[:: math.ceil(len(gains) / _MOST_DESIGNS)].itertuples():
        v_pu = np.array([edges[0], row.low_pu, row.high_pu, edges[1], np.nan])
        q_kvar = (v_pu.clip(row.low_pu, row.high_pu) - v_pu) / row.s * row.base_kva
        x, y = [*x, *v_pu], [*y, *(100 * q_kvar * len(der.phases) / der.kva)]
        texts += [f"from {run.calendar.moment(row.time_s)}"] * len(v_pu)
    return [
        Marks(
            "designed_curve",
            x,
            y,
            label="curve of one period",
            colour=GREY,
            width=0.7,
            texts=texts,
            run=run.label,
        )
    ]


def _series(
    run: Run, group: list[str], cloud: Cloud, kind: _Kind, edges: tuple[float, float]
) -> list[Marks]:
    v_pu, percent = cloud
    dots = Marks(
        "operating_point",
        v_pu,
        percent,
        "dots",
        label="operating point",
        colour=SKY,
        width=4,
        run=run.label,
    ).thinned(np.abs(v_pu - 1), _MOST_POINTS)
    ders, owners = run.network.ders, dict[Corners, list[str]]()
    for name in group:
        if corners := _corners(ders[name], kind):
            owners.setdefault(corners, []).append(name)
    x, y, texts = [], [], []
    for (v, share), names in owners.items():
        x += [min(edges[0], v[0]), *v, max(edges[1], v[-1]), np.nan]
        y += [100 * value for value in (share[0], *share, share[-1], np.nan)]
        texts += [listed(names, 1)] * (len(v) + 3)
    width = 1.3 if len(owners) < 5 else 0.5
    curves = Marks(
        "curve", x, y, label="curve", colour=BLACK, width=width, texts=texts, run=run.label
    )
    return [dots, curves] if owners else [dots]


def _sample(run: Run) -> list[str]:
    """All DERs, or so many of them, evenly from those that did most to those that did least."""
    names = run.ders.sort_values("effort", ascending=False).name.tolist()
    return names[:: math.ceil(len(names) / _MOST_DERS)] if names else []


def _panels(
    runs: Sequence[Run], shown: Sequence[Run], buses: list[str], kind: _Kind
) -> list[Subplot]:
    cells = []
    for run in shown:
        ders, sample = run.network.ders, _sample(run)
        groups = {"all DERs" if len(sample) == len(ders) else f"{len(sample)} of the DERs": sample}
        if len(shown) == 1 and len(ders) > 1:
            chosen = [name for bus in buses for name, der in ders.items() if der.bus == bus]
            groups |= {f"DER {name}": [name] for name in chosen[: 1 if len(buses) < 3 else 3]}
        clouds = _clouds(run, list(groups.values()), kind)
        cells += [(run, *entry, c) for entry, c in zip(groups.items(), clouds, strict=True)]
    cells = [cell for cell in cells if len(cell[-1][0])]
    edges = span(runs[0].limits, *(cloud[0] for *_, cloud in cells), margin=0.12)
    rows = [_series(run, group, cloud, kind, edges) for run, _, group, cloud in cells]
    x = Axis("Voltage (pu)", "v_pu", limits=edges)
    y = Axis(kind.label, limits=span(0, *(series.y for row in rows for series in row)))
    for (run, _, group, _), row in zip(cells, rows, strict=True):
        if kind is _VARS and len(group) == 1:  # after the limits, which a steep one would stretch
            row += _designed(run, run.network.ders[group[0]], edges)
    return [
        Subplot(title(run, runs, words), x, y, row, [Rule(v, upright=True) for v in run.limits])
        for (run, words, *_), row in zip(cells, rows, strict=True)
    ]


def _columns(panels: list[Subplot]) -> int:
    return len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3


def volt_var(runs: Sequence[Run], buses: list[str]) -> Chart:
    panels = _panels(runs, [run for run in runs if run.summary.reactive_kvarh > 0], buses, _VARS)
    caption = (
        "Reactive power against the voltage that each DER acts on, at the traced instants. "
        "Injected vars are positive. A point leaves its curve while the DER lags behind a "
        "change, is at its limit, or is tripped."
    )
    if any(run.designed for run in runs):
        caption += " A designed law has a new curve in each period, so its points form a fan."
    return Chart("curves", "Curves and operating points", caption, panels, _columns(panels), 290)


def volt_watt(runs: Sequence[Run], buses: list[str]) -> Chart:
    shown = [r for r in runs if any(_corners(d, _WATTS) for d in r.network.ders.values())]
    panels = _panels(runs, [run for run in shown if run.summary.curtailed_kwh > 0], buses, _WATTS)
    return Chart(
        "volt_watt",
        "Volt/Watt",
        caption="Active power against voltage. The Volt/Watt curve is a ceiling, so it curtails "
        "only where points lie on it.",
        panels=panels,
        columns=_columns(panels),
        height=260,
    )
