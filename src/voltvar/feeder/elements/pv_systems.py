"""The model's PVSystems, and the power that OpenDSS would give them."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine import Engine
from .own_control import OwnControl, Points
from .shapes import ShapeNames


@dataclass(frozen=True)
class Panel:
    """What fixes a PVSystem's output. Powers are shares of its kVA, so that many are equal."""

    rated: float  # Pmpp
    irradiance: float
    most: float  # Pmpp times %Pmpp
    cut_in: float
    cut_out: float
    temperature: float
    efficiency: Points
    temperature_factor: Points
    shapes: ShapeNames
    temperature_shapes: ShapeNames


@dataclass(frozen=True)
class PvSystem:
    name: str
    bus: str
    pairs: tuple[tuple[int, int], ...]  # conductor numbers
    rating_v: float  # across each pair
    kva: float
    panel: Panel
    q_inject_kvar: float
    q_absorb_kvar: float
    own: OwnControl
    vars_need_power: bool  # VarFollowInverter
    no_vars_below_kw: float
    full_vars_above_kw: float
    snapshot_kva: complex = 0j  # what it gives in the model as written


def read_pv_system(engine: Engine, name: str, own: OwnControl, own_power: bool) -> PvSystem:
    """The engine's active element, which is the PVSystem `name`.

    `own_power` says whether the study takes its power from the model, or else from a profile.
    """
    element, number = engine.circuit.ActiveCktElement, engine.number
    order = [int(n) for n in element.NodeOrder]
    kva, pmpp = number("kva"), number("pmpp")
    start_s = 3600 * number("dutystart")
    panel = Panel(
        rated=pmpp / kva,
        irradiance=number("irradiance"),
        most=pmpp / kva * number("%pmpp") / 100,
        cut_in=number("%cutin") / 100,
        cut_out=number("%cutout") / 100,
        temperature=number("temperature"),
        efficiency=engine.curve(engine.read("effcurve")),
        temperature_factor=engine.curve(engine.read("p-tcurve")),
        shapes=replace(
            ShapeNames.of_active(engine), duty_start_s=start_s, shifted=("duty", "yearly")
        ),
        temperature_shapes=ShapeNames.of_active(engine, "t"),
    )
    outputs = engine.circuit.PVSystems
    outputs.Name = name.partition(".")[2]
    return PvSystem(
        name=name,
        bus=element.BusNames[0].partition(".")[0].lower(),
        pairs=tuple((order[one], order[other]) for one, other in engine.legs()),
        rating_v=engine.leg_rating_v(),
        kva=kva,
        panel=panel,
        q_inject_kvar=min(abs(number("kvarmax")), kva),
        q_absorb_kvar=min(abs(number("kvarmaxabs")), kva),
        own=_with_power_base(own, panel, kva, own_power),
        vars_need_power=engine.read("varfollowinverter") == "Yes",
        no_vars_below_kw=pmpp * number("%pminnovars") / 100,
        full_vars_above_kw=pmpp * number("%pminkvarmax") / 100,
        snapshot_kva=complex(outputs.kW, outputs.kvar),
    )


def _with_power_base(own: OwnControl, panel: Panel, kva: float, own_power: bool) -> OwnControl:
    """OpenDSS takes the shares of Volt/Watt before `%Pmpp` and the kVA limit the array's power."""
    if own.p_reference == "limit":
        return replace(own, p_base_kw=panel.most * kva)
    if own.p_reference != "available":
        return own
    most = min(panel.most, 1)
    if not own_power:
        text = f"{own.control} voltwattyaxis=pavailablepu of the power that the inverter clips"
        return replace(own, unsupported=own.unsupported + (text,) * (panel.rated > most))
    if panel.shapes or panel.temperature_shapes:
        return own  # right until it clips, which `note_clipping` names
    power = panel.rated * panel.irradiance
    power *= on_curve(panel.temperature_factor, np.array([panel.temperature]))
    power = float((power * on_curve(panel.efficiency, power))[0])
    if not power > most > 0:
        return own
    # The DER's available power is clipped, and its curve is scaled from its rated power.
    rated_kw = kva * (most if panel.most < panel.rated else 1)
    return replace(own, p_base_kw=rated_kw * power / most)


def on_curve(points: Points, x: np.ndarray) -> np.ndarray:
    """An XYCurve's values, continued along its end segments as in OpenDSS. No curve is 1."""
    if len(points) < 2:
        return np.full_like(x, points[0][1] if points else 1.0)
    xs, ys = np.array(points).T
    right = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    run = xs[right] - xs[right - 1]
    slope = np.divide(ys[right] - ys[right - 1], run, out=np.zeros_like(run), where=run != 0)
    return ys[right - 1] + slope * (x - xs[right - 1])


def own_output(system: PvSystem, p_kw: np.ndarray, running: np.ndarray) -> np.ndarray:
    """The complex kVA of a PVSystem left to itself, whose inverter could give `p_kw`."""
    own, kva = system.own, system.kva
    tangent = np.sign(own.power_factor) * np.sqrt(1 / own.power_factor**2 - 1)
    wanted = p_kw * tangent if own.kvar is None else np.full_like(p_kw, own.kvar)
    share = np.ones_like(p_kw)
    if system.full_vars_above_kw > 0:
        share = np.minimum(p_kw / system.full_vars_above_kw, 1)
    share[p_kw < system.no_vars_below_kw] = 0
    q_kvar = np.clip(wanted, -share * system.q_absorb_kvar, share * system.q_inject_kvar)
    if system.vars_need_power:
        q_kvar = q_kvar * running
    if own.priority == "pf":  # power gives way in step with the vars
        p_kw = p_kw * np.divide(
            q_kvar, wanted, out=np.ones_like(p_kw), where=(q_kvar != 0) & (share == 1)
        )
        return (p_kw + 1j * q_kvar) * (kva / np.maximum(np.hypot(p_kw, q_kvar), kva))
    if own.priority == "watt":
        p_kw = np.minimum(p_kw, kva)
        room = np.sqrt(kva**2 - p_kw**2)
        return p_kw + 1j * np.clip(q_kvar, -room, room)
    return np.minimum(p_kw, np.sqrt(kva**2 - q_kvar**2)) + 1j * q_kvar
