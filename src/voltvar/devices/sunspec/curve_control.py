"""Letting a device run our curves itself, in models 705, 706 and 712, or 126 and 132."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

from ...control import Curve, VoltWatt
from ...control.codes import NOMINAL_V, code_for
from ...control.settings import legal
from ...control.settings.supply import code_nominal_pu
from ...errors import InputError
from ...scenario import Device
from ..base import logger
from . import curve_points as sunspec
from .changes import Changes, adopt, is_active
from .nameplate import SunSpecNameplate
from .setpoints import CONFLICTS_WITH_CURVES, CONFLICTS_WITH_WATT_VAR

_LEGACY = {sunspec.VOLT_VAR: 126, sunspec.VOLT_WATT: 132}
_LABELS = {
    sunspec.VOLT_VAR: "Volt/Var",
    sunspec.VOLT_WATT: "Volt/Watt",
    sunspec.WATT_VAR: "Watt/Var",
}
_LEGACY_RESPONSE = {126: "RmpTms", 132: "RmpPt1Tms"}
_TO_95_PERCENT = math.log(20) / math.log(10)  # the legacy models' response is the time to 95 %
_MOST_SHIFT_PCT = 0.2  # of nominal voltage, by rounding a point to the device's resolution
# Points that a device may lack. It then does what its maker chose.
_OPTIONAL = ("Pri", "VRef", "VRefAutoEna", "RspTms", *_LEGACY_RESPONSE.values())
_CURE = 'Change the settings, or use mode = "setpoints".'


class CurveControl:
    """Writes a curve once, and confirms it. Building it writes nothing.

    `own_v` is the nominal voltage that the device states, and that its curves refer to.
    """

    def __init__(
        self, changes: Changes, nameplate: SunSpecNameplate, settings: Device, own_v: float | None
    ) -> None:
        self._changes, self._nameplate, self._settings = changes, nameplate, settings
        self._own_v, self._stores = own_v, dict[int, CurveStore]()
        self._volt_var = self._store(sunspec.VOLT_VAR)
        self._loaded: tuple[Curve, float, float] | None = None

    def _store(self, key: int) -> "CurveStore":
        if key not in self._stores:
            self._stores[key] = CurveStore(self._changes, self._nameplate.series, key)
        return self._stores[key]

    def take(self) -> None:
        """After a reconnection the device may have restarted, so the next curve is checked anew."""
        self._loaded = None

    def load(self, curve: Curve, kva: float, kw: float) -> None:
        """Have the device run a curve whose shares are of `kva` and `kw`, unless it does."""
        if (curve, kva, kw) == self._loaded:
            return
        if curve.power_factor is not None:
            self._volt_var.refuse("cannot take a constant power factor as a curve")
        if curve.cos_phi or (curve.watt_var and self._nameplate.series == "legacy"):
            self._volt_var.refuse("is given no cos phi(P), and Watt/Var only in the 700 series")
        if curve.of_spare_vars or (curve.volt_watt and curve.volt_watt.of_available):
            self._volt_var.refuse("is given only curves in shares of its ratings, and ours is not")
        # Everything that can be refused without a write is, before the first one.
        own = self._within_vars(curve.on_nominal().times(self._voltage_scale(curve)), kva)
        wanted = [self._watt_var(own, kva, kw) if own.watt_var else self._var_curve(own, kva)]
        if own.volt_watt:
            wanted.append(self._volt_watt(own, own.volt_watt, kw))
        elif self._loaded is None:
            self._mention_own_volt_watt()
        for store, raws in wanted:
            store.load(raws)
        self._changes.suspend(CONFLICTS_WITH_WATT_VAR if own.watt_var else CONFLICTS_WITH_CURVES)
        self._loaded = curve, kva, kw

    def _voltage_scale(self, curve: Curve) -> float:
        """The curve's 1 pu over the device's own."""
        if not self._own_v:
            return 1.0
        in_volts = code_for(curve).in_volts and code_nominal_pu(self._own_v)
        return (self._settings.nominal_v or (NOMINAL_V if in_volts else self._own_v)) / self._own_v

    def _within_vars(self, curve: Curve, kva: float) -> Curve:
        plate = self._nameplate
        cut = legal.within_vars(curve, plate.kvar_inject / kva, plate.kvar_absorb / kva)
        if legal.is_reshaped(curve, cut):
            logger.warning(
                "The curve for the device at %s is cut to its vars, and so is gentler than the "
                "scenario's, as the grid code allows no narrower slope.",
                self._changes.link.name,
            )
        return cut

    def _var_shares(
        self, store: "CurveStore", q_share: Sequence[float], kva: float
    ) -> tuple[list[float], int]:
        """Vars as shares of something that the device knows, and the DeptRef that names it."""
        plate = self._nameplate
        bases_kvar = {
            sunspec.OF_VAR_MAX: plate.base_kvar,
            sunspec.OF_W_MAX: (plate.base_kw, plate.base_kw),
            sunspec.OF_VA_MAX: (plate.kva, plate.kva),
        }
        usable = {code: base for code, base in bases_kvar.items() if base}
        # Many devices know only one reference, so the one that it uses is kept where it will do.
        reference = store.reference if store.reference in usable else next(iter(usable))
        pairs = ((share * kva, usable[reference][share < 0]) for share in q_share)
        return [self._settings.var_sign * q / b if b else 0.0 for q, b in pairs], reference

    def _var_curve(self, curve: Curve, kva: float) -> tuple["CurveStore", dict[str, int]]:
        store, ranges = self._volt_var, code_for(curve).ranges
        store.check_resolution(curve.v_pu)
        v_ref, v_pu = legal.about_reference(curve.v_pu, ranges, store.step_pu)
        if not store.has_reference:
            v_ref, v_pu = 1.0, tuple(v + v_ref - 1 for v in v_pu)
        shares, reference = self._var_shares(store, curve.q_share, kva)
        points = sunspec.volt_var_points(
            v_pu,
            shares,
            curve.response_s,
            var_priority=curve.priority == "var",
            reference=reference,
            v_ref_pu=v_ref,
        )
        return store, store.raws(points)

    def _watt_var(self, curve: Curve, kva: float, kw: float) -> tuple["CurveStore", dict[str, int]]:
        store, watt_var = self._store(sunspec.WATT_VAR), curve.watt_var or code_for(curve).watt_var
        p_share = tuple(share * kw / self._nameplate.base_kw for share in watt_var.p_share)
        watt_var = legal.rounded_watt_var(replace(watt_var, p_share=p_share), store.step_pu)
        shares, reference = self._var_shares(store, watt_var.q_share, kva)
        points = sunspec.watt_var_points(
            watt_var.p_share, shares, var_priority=curve.priority == "var", reference=reference
        )
        return store, store.raws(points)

    def _volt_watt(
        self, curve: Curve, watt: VoltWatt, kw: float
    ) -> tuple["CurveStore", dict[str, int]]:
        store = self._store(sunspec.VOLT_WATT)
        store.check_resolution(watt.v_pu)
        watt = legal.rounded_volt_watt(watt, code_for(curve).ranges, store.step_pu)
        shares = [min(share * kw / self._nameplate.base_kw, 1.0) for share in watt.p_share]
        return store, store.raws(sunspec.volt_watt_points(watt.v_pu, shares, watt.response_s))

    def _mention_own_volt_watt(self) -> None:
        key, enable = (132, "ModEna") if self._nameplate.series == "legacy" else (706, "Ena")
        if (model := self._changes.models.get(key)) and (model.raw(enable) or 0) & 1:
            logger.warning(
                "The device at %s has its own Volt/Watt on (%d.%s), which stays on.",
                self._changes.link.name,
                key,
                enable,
            )


class CurveStore:
    """The stored curves of one model. Points are given by their names in the 700 series."""

    def __init__(self, changes: Changes, series: str, model_700: int) -> None:
        self._changes, self._link, self._label = changes, changes.link, _LABELS[model_700]
        self._legacy = series == "legacy"
        key = _LEGACY[model_700] if self._legacy else model_700
        if key not in changes.models:
            raise InputError(
                f"The device at {self._link.name} has no {self._label} model {key}, so it "
                'cannot run our curve. Use mode = "setpoints".'
            )
        self._model = model = self._link.with_curves(changes.models[key])
        self._group = "curve" if self._legacy else "Crv"
        # In the 700 series curve 1 only shows what is in force.
        self._slots = [
            slot
            for slot in range(1 if self._legacy else 2, (model.raw("NCrv") or 0) + 1)
            if model.raw(f"{self._group}.{slot}.ReadOnly") != 1
            and model.has(f"{self._group}.{slot}.ActPt")
        ]
        if not self._slots:
            self.refuse("has no curve that may be written", 'Use mode = "setpoints".')
        active = (model.raw("ActCrv") if self._legacy else None) or 1
        code = model.raw(f"{self._group}.{active}.DeptRef")
        self.reference = None if code is None else code - self._legacy
        self.has_reference = model.has(f"{self._group}.{self._slots[-1]}.VRef")
        # Of a curve's first axis, which is power in Watt/Var.
        self.step_pu = 10.0 ** (model.raw("W_SF" if key == sunspec.WATT_VAR else "V_SF") or 0) / 100

    def refuse(self, what: str, cure: str = _CURE) -> NoReturn:
        place = f"{self._label}, model {self._model.id}"
        raise InputError(f"The device at {self._link.name} {what} ({place}). {cure}")

    def raws(self, points: Mapping[str, float]) -> dict[str, int]:
        """Return a curve as this model's own points, unscaled. Refuses one that does not fit."""
        model, prefix, raws = self._model, f"{self._group}.{self._slots[-1]}.", {}
        if (model.raw("NPt") or 0) < points["ActPt"]:
            self.refuse(f"stores fewer than {points['ActPt']:g} points in a curve")
        for name, value in self._own_names(points).items():
            step = model.step(prefix + name) if model.has(prefix + name) else None
            if step is None:
                if name not in _OPTIONAL:
                    self.refuse(f"does not implement {name} in its curves")
                if name not in ("VRef", "VRefAutoEna"):
                    what = "priority" if name == "Pri" else "response time"
                    self._warn(f"takes no {what} with a curve, so its own applies")
                continue
            is_response = name == "RspTms" or name in _LEGACY_RESPONSE.values()
            # A slower response is the safe side for stability.
            raws[name] = math.ceil(value / step - 1e-6) if is_response else round(value / step)
            if not model.points[prefix + name].holds(raws[name]):
                self.refuse(f"cannot hold {value:g} in {name}")
            if is_response and raws[name] * step > 1.25 * value:
                self._warn(f"counts response times in steps of {step:g} s, so ours are rounded up")
        return raws

    def _own_names(self, points: Mapping[str, float]) -> dict[str, float]:
        if not self._legacy:
            return dict(points)
        own = {
            "ActPt": points["ActPt"],
            "DeptRef": points["DeptRef"] + 1,
            _LEGACY_RESPONSE[self._model.id]: points["RspTms"] * _TO_95_PERCENT,
        }
        for name, value in points.items():
            if match := re.fullmatch(r"Pt\.(\d+)\.(\w+)", name):
                own[match[2].replace("Var", "VAr") + match[1]] = value
        return own | ({"Pri": points["Pri"]} if "Pri" in points else {})

    def check_resolution(self, v_pu: Sequence[float]) -> None:
        """Refuse voltages that the model would hold as others."""
        step, exact = round(100 * self.step_pu, 12), [round(100 * v, 6) for v in v_pu]
        pairs = [(v, round(v / step) * step) for v in exact]
        shifted = any(abs(v - held) > _MOST_SHIFT_PCT for v, held in pairs)
        # Only the first and the last stretch are slopes. The deadband between them may close.
        slopes = (pairs[:2], pairs[-2:])
        vertical = any(b[0] - a[0] > step / 100 and a[1] == b[1] for a, b in slopes)
        if shifted or vertical:
            volts = ", ".join(f"{v:g}" for v in exact)
            self.refuse(f"counts voltage in steps of {step:g} %, too coarse for {volts} %")

    def load(self, raws: Mapping[str, int]) -> None:
        """Write a curve, put it in force, and confirm that by reading it back."""
        model = self._model
        self._link.refresh(model)
        if model.raw("RvrtTms"):  # or the device would drop the curve after that time
            self._set({"RvrtTms": 0})
        if self._legacy:
            self._select(raws)
        else:
            self._adopt(raws)

    def _adopt(self, raws: Mapping[str, int]) -> None:
        model, slot, undo = self._model, self._slots[-1], self._changes.undo
        if not is_active(model, raws):
            self._set({f"Crv.{slot}.{name}": raw for name, raw in raws.items()})
            if model.id not in undo.curves:
                # Handing back puts the earlier curve into the slot, to adopt it from there.
                earlier = self._active_points()
                self._changes.remember(model, (f"Crv.{slot}.{name}" for name in earlier))
                undo.curves[model.id] = slot, earlier
                if model.raw("AdptCrvReq") == 0:  # any other value would adopt a curve
                    undo.last.append((model.id, "AdptCrvReq", 0))
                self._changes.save()
            if not adopt(self._link, model, slot, raws):
                self._refuse_curve("did not adopt", raws)
        self._set({"Ena": 1})

    def _active_points(self) -> dict[str, int]:
        return {
            name.removeprefix("Crv.1."): raw
            for name, point in self._model.points.items()
            if name.startswith("Crv.1.") and point.writable
            if (raw := self._model.raw(name)) is not None
        }

    def _select(self, raws: Mapping[str, int]) -> None:
        model, link, undo = self._model, self._link, self._changes.undo
        active, state = model.raw("ActCrv"), model.raw("ModEna") or 0
        if state & 1 and all(model.raw(f"curve.{active}.{n}") == raw for n, raw in raws.items()):
            return
        if (model.id, "ModEna", state & ~1) not in undo.first:
            undo.first.append((model.id, "ModEna", state & ~1))
            undo.last += [(model.id, "ModEna", state)] * (state & 1)
            self._changes.save()
        # A curve must not be in force while it is half written.
        slot = next((each for each in reversed(self._slots) if each != active), self._slots[0])
        if slot == active and state & 1:
            link.write(model, "ModEna", state & ~1)
        self._set({f"curve.{slot}.{name}": raw for name, raw in raws.items()})
        self._set({"ActCrv": slot})
        link.write(model, "ModEna", state | 1)
        link.refresh(model)
        if not (model.raw("ModEna") or 0) & 1:
            self._refuse_curve("did not enable", raws)

    def _set(self, values: Mapping[str, int]) -> None:
        if name := self._changes.ensure(self._model, values):
            value = values[name] * (self._model.step(name) or 1)
            self.refuse(f"does not accept {value:g} for {name}")

    def _refuse_curve(self, what: str, raws: Mapping[str, int]) -> NoReturn:
        prefix = f"{self._group}.{self._slots[-1]}."
        values = (f"{n} = {raw * (self._model.step(prefix + n) or 1):g}" for n, raw in raws.items())
        self.refuse(
            f"{what} the curve {', '.join(values)}",
            f"Certified inverters may refuse curves outside their grid code's ranges. {_CURE}",
        )

    def _warn(self, what: str) -> None:
        logger.warning("The device at %s %s (model %d).", self._link.name, what, self._model.id)
