"""A script that puts a study's DERs and their curves into the user's own OpenDSS model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...control import Curve, InverterConfig
from ...control.laws import make_law
from ...control.step import settled_phase
from ...feeder import Feeder, ac_sensitivity, too_large
from ...feeder.ders.der import Der
from ...inputs.opendss.syntax import write_value
from ...notes import Notes, listed
from ...scenario import Scenario
from .devices import Configs, Files, exported

FILE, EDITS = "settings.dss", "network.dss"
_PREFIX = "voltvar_"
_CAUTIOUS_STEP = 0.03
_MOST_ROUNDS = 32  # in which regulators and capacitors move, before they are at rest
_PANEL = ("pmpp", "%pmpp")
_NEARLY = 1 - 1e-6
_POWER_POINTS = 101  # at which a curve by active power is sampled
_HEAD = """\
! Inverter settings from voltvar. Redirect this file after the feeder's own master file.
! An InvControl settles at each solution, so the response times are given as comments."""
Pairs = Sequence[tuple[int, int]]


def _word(text: str) -> str:
    return write_value(text, "", FILE)


def _list(names: Iterable[str]) -> str:
    return write_value(" ".join(map(_word, names)), "[", FILE)


def _numbers(values: Iterable[float]) -> str:
    return "[" + " ".join(f"{value + 0.0:.9g}" for value in values) + "]"


def _yes(flag: bool) -> str:
    return "yes" if flag else "no"


class SettingsScript:
    """Writes the script for one set of settings after another, on one feeder."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._scenario, self._feeder = scenario, feeder

    def __call__(self, feeder: Feeder, configs: Configs, notes: Notes) -> Files:
        lines, step = [_HEAD, "", *self._model_lines()], self._control_step(configs)
        for der, config, name in exported(feeder, configs):
            lines += ["", *self._der_lines(feeder.ders[der], config, name, step)]
        self._note_differences(configs, notes)
        lines += ["", f"Set ControlMode=static MaxControlIter={self._most_iterations(step)}"]
        lines += [f"Set MaxIterations=200 Tolerance={feeder.engine.tolerance_pu:g}", ""]
        yield FILE, "\n".join(lines)

    def _note_differences(self, configs: Configs, notes: Notes) -> None:
        """Where plain OpenDSS will not do as the study did."""
        feeder = self._feeder
        if low := [c.name for c in configs if c and c.curve.fewer_vars_at_low_power]:
            notes.change(
                "ders",
                f"OpenDSS cuts the vars of {listed(low, noun='DER')} at low power in its own way.",
            )
        if names := [c.name for c in configs if c and _by_power(c) and c.curve.volt_watt]:
            notes.change(
                "ders",
                f"OpenDSS takes the vars of {listed(names, noun='DER')} from their available "
                "power, so they differ from the study's while Volt/Watt limits it.",
            )
        if names := [
            config.name
            for der, config, _ in exported(feeder, configs)
            if _by_power(config) and (element := feeder.ders[der].element)
            if float(feeder.engine.get(element, "%pmpp")) != 100
        ]:
            notes.change(
                "ders",
                f"Under WATTVAR, OpenDSS does not hold {listed(names, noun='DER')} to %Pmpp.",
            )
        if names := [c.name for c in configs if c and c.trips and c.protection]:
            notes.change(
                "ders",
                f"OpenDSS's PVSystem has no trips, so {listed(names, noun='DER')} keep none of "
                "theirs: over- and undervoltage, any on the 10 min mean, and entering service.",
            )
        if self._scenario.switching:
            notes.change("ders", "The scenario's switching events are not in the script.")

    def _most_iterations(self, step: float) -> int:
        """The inverters come to rest anew after each move of a regulator or a capacitor."""
        moving = self._scenario.feeder.controls == "acting" and self._feeder.network.controls.names
        return max(round(40 / step), 200) * (_MOST_ROUNDS if moving else 1)

    def _model_lines(self) -> Iterator[str]:
        """What the study changed in the model."""
        keys, engine = self._scenario.feeder, self._feeder.engine
        if keys.edits:
            yield "! The study's edits of the network, which need not be redirected again."
            yield f"Redirect {EDITS}"
        held = keys.controls == "held"
        elements = [name.lower() for name in engine.circuit.AllElementNames]
        acting = [] if held else engine.enabled("regcontrol") + engine.enabled("capcontrol")
        kinds = "invcontrol.", "expcontrol.", "regcontrol.", "capcontrol."
        if idle := [name for name in elements if name.startswith(kinds) and name not in acting]:
            yield "! The model's controls that did not act in the study."
            yield from (f"Edit {_word(name)} enabled=no" for name in idle)
        stated = [f"transformer.{name.lower()}" for name in keys.taps]
        for name in dict.fromkeys(stated + self._feeder.network.controls.names * held):
            key = "states" if name.startswith("capacitor.") else "taps"
            yield f"Edit {_word(name)} {key}={_numbers(engine.get_floats(name, key))}"
        if keys.source_pu is not None:
            for source in self._feeder.network.sources:
                yield f"Edit {_word(source.name)} pu={float(engine.get(source.name, 'pu')):.9g}"

    @cached_property
    def _couplings(self) -> tuple[np.ndarray, np.ndarray] | None:
        feeder, points = self._feeder, len(self._feeder.network.points)
        if too_large(feeder):
            return None
        feeder.solve()
        found = ac_sensitivity(feeder, with_p=True)
        return np.abs(found.to_q[points:]), np.abs(np.asarray(found.to_p)[points:])

    def _control_step(self, configs: Configs) -> float:
        """The share of its way that a control may go in one iteration, so that all come to rest."""
        if self._couplings is None:
            return _CAUTIOUS_STEP
        feeder, (x, r) = self._feeder, self._couplings
        curves = [config.curve if config else Curve() for config in configs]
        var = feeder.ders.per_phase(feeder.ders.kva * [max(map(abs, c.slopes)) for c in curves])
        widths = [np.ptp(c.volt_watt.v_pu) if c.volt_watt else math.inf for c in curves]
        watt = feeder.ders.per_phase(feeder.ders.kva / widths)
        return float(f"{min(1 / (1 + (x @ var + r @ (watt + var / 2)).max()), 0.5):.2g}")

    def _terminal(self, der: Der, pairs: Pairs) -> tuple[str, str]:
        """A PVSystem's connection and rated voltage, and what its control must be told to watch."""
        bus = self._feeder.network.buses[der.bus]
        base_v, between = bus.point(*pairs[0]).base_v, pairs[0][1] in bus.phases
        nodes = [plus for plus, _ in pairs] + [pairs[-1][1]] * (not between or len(pairs) < 3)
        kv = base_v / 1000 * (math.sqrt(3) if len(pairs) > 1 and not between else 1)
        place = _word(".".join([der.bus, *map(str, nodes)]))
        conn = "delta" if between else "wye"
        connection = f"phases={len(pairs)} conn={conn} bus1={place} kV={kv:.9g}"
        if not any(minus for _, minus in pairs):
            return connection, ""
        # An InvControl reads voltages to ground unless told otherwise, and takes the numbers in
        # monBus as places in the bus's list of nodes.
        order = sorted(bus.nodes, key=bus.nodes.__getitem__)
        places = [[str(order.index(node) + 1) for node in pair if node] for pair in pairs]
        watched = _list(".".join([der.bus, *place]) for place in places)
        return connection, f" monBus={watched} monBusesVbase={_numbers([base_v] * len(pairs))}"

    def _per_kw(self, der: Der, p_max_kw: float) -> float:
        """What an InvControl in WATTVAR makes of each kW of a DER's available power."""
        if not der.element:
            return 1 / p_max_kw
        pmpp_kw, percent = (float(self._feeder.engine.get(der.element, x)) for x in _PANEL)
        return percent / 100 / min(der.kva, pmpp_kw or der.kva)

    def _new(self, der: Der, config: InverterConfig, name: str, share: float) -> tuple[str, str]:
        """The name of a PVSystem for a share of a DER, and the start of its definition."""
        engine, p_max_kw = self._feeder.engine, config.limits()[0]
        taken = engine.circuit.SetActiveElement(f"pvsystem.{name}") >= 0
        element = f"PVSystem.{_PREFIX * taken}{name}"
        if der.element:
            like = _word(der.element.partition(".")[2])
            pmpp_kw = share * float(engine.get(der.element, "pmpp"))
            return element, f"New {element} like={like} Pmpp={pmpp_kw:.9g}"
        pv = self._scenario.profiles.pv  # a constant is a share of the kVA
        # WATTVAR takes Pmpp for the rated power, and never lets the output pass it.
        pmpp_kw = p_max_kw if _by_power(config) else der.peak_kw
        sun = (pv * der.kva if isinstance(pv, float) else der.peak_kw) / pmpp_kw if pmpp_kw else 1
        start = f"New {element} Pmpp={share * pmpp_kw:.9g} irradiance={sun:.9g}"
        start += " %CutIn=0 %CutOut=0"
        if pmpp_kw:  # OpenDSS would otherwise cap the output at Pmpp
            start += f" %Pmpp={100 * p_max_kw / pmpp_kw:.9g}"
        return element, start

    def _der_lines(self, der: Der, config: InverterConfig, name: str, step: float) -> Iterator[str]:
        """A DER whose phases act alone becomes a PVSystem for each."""
        curve, (p_max_kw, inject, absorb) = config.curve, config.limits()
        acts = any(curve.q_share) or curve.volt_watt
        parts: list[Pairs] = (
            [der.pairs] if config.balanced or not acts else [[p] for p in der.pairs]
        )
        share, factor = 1 / len(parts), curve.power_factor
        yield f"! {der.name!a}, with a response time of {curve.response_s:.4g} s"
        for number, pairs in enumerate(parts, 1):
            own = name if share == 1 else f"{name}__{number}"
            if der.element and share == 1:
                element, start = der.element, f"Edit {_word(der.element)}"
            else:
                element, start = self._new(der, config, own, share)
            connection, watched = self._terminal(der, pairs)
            # On one line, as after `like` a continuation would edit the original.
            yield (
                f"{start} {connection} kVA={share * der.kva:.9g} "
                f"kvarMax={share * inject:.9g} kvarMaxAbs={share * absorb:.9g} "
                f"pf={factor or 1:.9g} model=1 Vminpu=0.5 Vmaxpu=2 VarFollowInverter=no "
                f"WattPriority={_yes(curve.priority == 'watt')} "
                f"PFPriority={_yes(factor is not None and curve.priority == 'var')}"
            ) + " %PminNoVars=5 %PminkvarMax=20" * curve.fewer_vars_at_low_power
            watching = f"DERList={_list([element])}{watched}"
            yield from _control_lines(f"{_PREFIX}{own}", config, watching, step)
            if _by_power(config):
                per_kw = self._per_kw(der, p_max_kw)
                yield from _watt_var_lines(f"{_PREFIX}{own}_wv", config, element, per_kw)
        if der.element and share < 1:
            yield f"Edit {_word(der.element)} enabled=no"


def _control_lines(name: str, config: InverterConfig, watching: str, step: float) -> Iterator[str]:
    curve, watt, (p_max_kw, inject, absorb) = config.curve, config.curve.volt_watt, config.limits()
    keys = []
    if var := curve.power_factor is None and any(curve.q_share):
        shares = list(curve.q_share)
        if not curve.of_spare_vars:  # OpenDSS takes shares of each side's own limit
            shares = [q * config.kva / ((inject if q > 0 else absorb) or math.inf) for q in shares]
        yield _xy_curve(f"{name}_var", *_within_limits(curve.v_pu, shares))
        reference = "VARAVAL" if curve.of_spare_vars else "VARMAX"
        keys += [
            f"vvc_curve1={name}_var RefReactivePower={reference}",
            f"deltaQ_factor={step:g} VarChangeTolerance=0.0001",
        ]
    if watt:
        scale = 1 if watt.of_available else p_max_kw / config.kva
        yield _xy_curve(f"{name}_watt", watt.v_pu, [share * scale for share in watt.p_share])
        axis = "PAVAILABLEPU" if watt.of_available else "KVARATINGPU"
        keys += [
            f"voltwatt_curve={name}_watt VoltwattYAxis={axis}",
            f"deltaP_factor={step:g} ActivePChangeTolerance=0.0001",
        ]
    if keys:
        mode = "CombiMode=VV_VW" if var and watt else f"Mode={'VOLTVAR' if var else 'VOLTWATT'}"
        yield f"New InvControl.{name} {watching} {mode} voltage_curvex_ref=rated"
        yield f"~ {' '.join(keys)} VoltageChangeTolerance=0.00002 EventLog=no"


def _by_power(config: InverterConfig) -> bool:
    return config.curve.mode in ("watt_var", "cos_phi") and config.limits()[0] > 0


def _watt_var_lines(
    name: str, config: InverterConfig, element: str, per_kw: float
) -> Iterator[str]:
    """Cos φ(P) is written as Watt/Var too, as OpenDSS's WATTPF leaves its curve at the rating."""
    curve, (p_max_kw, inject, absorb) = replace(config.curve, volt_watt=None), config.limits()
    (phase,) = make_law(replace(config, curve=curve, phases=1))[1]
    corners = [x for points in (curve.watt_var, curve.cos_phi) if points for x in points.p_share]
    at_rating_kw = settled_phase(phase, 1.0, p_max_kw)[0]
    shares = np.r_[np.linspace(0, 1, _POWER_POINTS), corners, at_rating_kw / p_max_kw]
    powers_kw = np.unique(shares.round(9)) * p_max_kw
    q_kvar = np.array([settled_phase(phase, 1.0, p_kw)[1] for p_kw in powers_kw])
    bends = np.abs(np.diff(np.diff(q_kvar) / np.diff(powers_kw))) > 1e-6
    powers_kw, q_kvar = (x[np.r_[True, bends, True]] for x in (powers_kw, q_kvar))
    # At its var limit WATTVAR cuts the power too, so the curve stays just short of it.
    of_limits = [_NEARLY * q / ((inject if q > 0 else absorb) or math.inf) for q in q_kvar]
    yield _xy_curve(name, (powers_kw * per_kw).tolist(), of_limits)
    yield f"New InvControl.{name} DERList={_list([element])} Mode=WATTVAR wattvar_curve={name}"
    yield "~ RefReactivePower=VARMAX VarChangeTolerance=0.0001 EventLog=no"


def _xy_curve(name: str, x: Sequence[float], y: Sequence[float]) -> str:
    """OpenDSS extends a curve's end segments, so it gets flat ones."""
    x, y = [min(x[0], 0.5) - 0.1, *x, max(x[-1], 1.5) + 0.1], [y[0], *y, y[-1]]
    return f"New XYCurve.{name} npts={len(x)} Xarray={_numbers(x)} Yarray={_numbers(y)}"


def _within_limits(v_pu: Sequence[float], shares: list[float]) -> tuple[list[float], list[float]]:
    """The same falling line, cut off at 1 either way, with no point given twice."""
    rising = [-share for share in shares]
    passed = [edge for edge in (-1, 1) if max(share * edge for share in rising) > 1 + 1e-9]
    voltages = sorted({*v_pu, *(float(np.interp(edge, rising, v_pu)) for edge in passed)})
    return voltages, np.clip(np.interp(voltages, v_pu, shares), -1, 1).tolist()
