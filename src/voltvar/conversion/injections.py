"""Loads, generators, storage, shunts and network equivalents."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

from ..notes import Severity
from .draft import Draft, DraftBus, figure, name_of, origin_of
from .shapes import ShapeWriter
from .solved import Row, cell, phase_powers_kva

# As in pandapower, a power holds at any voltage that a study can meet.
_SPAN = "vminpu=0.6 vmaxpu=1.5"
_LV_PV = "lv_RES"  # SimBench's type for all the generation of an LV grid, which there is PV
_IS_PV = re.compile(rf"(?<![a-z])(pv|photovolt|solar|{_LV_PV})", re.IGNORECASE)
# Devices that hold a voltage or a flow: the columns of each one's bus, and of what it draws there.
_CONTROLLED: dict[str, list[tuple[str, str | None, str]]] = {
    "svc": [("bus", None, "q_mvar")],
    "ssc": [("bus", None, "q_mvar")],
    "vsc": [("bus", "p_mw", "q_mvar")],
    "dcline": [("from_bus", "p_from_mw", "q_from_mvar"), ("to_bus", "p_to_mw", "q_to_mvar")],
}
TABLES = {
    *("load", "motor", "asymmetric_load", "sgen", "asymmetric_sgen", "gen", "storage"),
    *("shunt", "ward", "xward", *_CONTROLLED),
}
_AS_SOLVED = "it keeps the power that it has in pandapower's solution, and controls no voltage."


class InjectionWriter:
    """Powers are complex kVA: drawn by a load, and given by a generator."""

    def __init__(self, draft: Draft, shapes: ShapeWriter) -> None:
        self._draft, self._solved, self._shapes = draft, draft.solved, shapes

    def write(self) -> None:
        self._loads()
        self._generators()
        self._impedances()
        self._note_shared_voltage_dependence()

    def _rows(self, table: str) -> Iterator[Row]:
        for row in self._solved.rows(table):
            if self._draft.buses[cell(row, "bus", cell(row, "from_bus"))].in_service:
                yield row
            else:
                self._draft.note(table, row, "its bus is out of service, so it is left out.")

    def _new(
        self, kind: str, table: str, row: Row, place: str, text: str, suffix: str = ""
    ) -> None:
        text += f" {_SPAN}{self._shapes.of(table, row)}" + " enabled=no" * (not row.in_service)
        file = "loads.dss" if kind == "Load" else "generators.dss"
        name = name_of(table, row) + suffix
        self._draft.new(file, kind, name, f"{place} {text}", origin_of(table, row))

    def _place(self, row: Row, column: str = "bus") -> str:
        bus = self._draft.buses[getattr(row, column)]
        is_delta = not bus.grounded or cell(row, "type") == "delta"
        return f"bus1={bus.terminal()} kv={figure(bus.kv)}" + " conn=delta" * is_delta

    def _parts(self, table: str, row: Row) -> Iterator[tuple[str, complex, str]]:
        """The place, the power before scaling, and the suffix of each part of an element."""
        if not table.startswith("asymmetric"):
            yield self._place(row), 1000 * complex(row.p_mw, row.q_mvar), ""
        elif not self._solved.unbalanced or len(set(powers := phase_powers_kva(row))) == 1:
            yield self._place(row), sum(phase_powers_kva(row)), ""
        else:
            bus, is_delta = self._draft.buses[row.bus], cell(row, "type") == "delta"
            for phase, kva in enumerate(powers, 1):
                if kva:
                    yield _one_phase(bus, phase, is_delta), kva, f"_{'abc'[phase - 1]}"

    def _loads(self) -> None:
        for table in ("load", "asymmetric_load"):
            for row in self._rows(table):
                for place, kva, suffix in self._parts(table, row):
                    text = _power(kva * row.scaling) + self._voltage_dependence(row)
                    self._new("Load", table, row, place, text, suffix)
        for row in self._rows("motor"):
            kw = 1000 * row.pn_mech_mw * row.loading_percent / row.efficiency_percent * row.scaling
            kva = complex(kw, abs(kw) * math.tan(math.acos(row.cos_phi)))
            self._new("Load", "motor", row, self._place(row), _power(kva))

    def _zip_shares(self, row: Row) -> tuple[float, ...]:
        """Of impedance and of current, for P and then for Q."""
        applies = self._solved.net.user_pf_options.get("voltage_depend_loads", True)
        keys = (f"const_{kind}_{power}_percent" for power in "pq" for kind in "zi")
        return tuple(cell(row, key, 0) / 100 * applies for key in keys)

    def _voltage_dependence(self, row: Row) -> str:
        zp, ip, zq, iq = shares = self._zip_shares(row)
        values = " ".join(figure(round(x, 12)) for x in (zp, ip, 1 - zp - ip, zq, iq, 1 - zq - iq))
        return f" model=8 zipv=[{values} 0]" * any(shares)

    def _note_shared_voltage_dependence(self) -> None:
        node, kinds = self._solved.net._pd2ppc_lookups["bus"], defaultdict(set)
        for table in sorted(TABLES - {"shunt", "gen", *_CONTROLLED}):
            for row in self._solved.rows(table):
                if row.in_service and cell(row, "scaling", 1):
                    kinds[node[row.bus]].add(self._zip_shares(row))
        for row in self._solved.rows("load"):
            if not (row.in_service and any(self._zip_shares(row))):
                continue
            if self._solved.unbalanced:
                text = "It is of constant power in pandapower's three-phase power flow."
            elif len(kinds[node[row.bus]]) > 1:
                text = (
                    "pandapower applies the mean for a bus's loads to all of the power there, "
                    "generation too, so its voltages differ."
                )
            else:
                continue
            text = f"it depends on the voltage as its own row says. {text}"
            self._draft.note("load", row, text, Severity.WARNING)

    def _generators(self) -> None:
        for table in ("sgen", "asymmetric_sgen"):
            for row in self._rows(table):
                parts = list(self._parts(table, row))
                for place, kva, suffix in parts:
                    self._static(table, row, place, kva, suffix, len(parts))
        for row in self._rows("storage"):
            self._fixed("storage", row, -1000 * complex(row.p_mw, row.q_mvar) * row.scaling)
            text = "it is a Generator that follows its stated power or profile, with no charge."
            self._draft.note("storage", row, text)
        for row in self._rows("gen"):
            if not (row.slack and row.in_service):
                kvar = 1000 * self._solved.result("gen", row, "q_mvar")
                self._fixed("gen", row, complex(1000 * row.p_mw * row.scaling, kvar))
                text = "it keeps the vars that hold its voltage in pandapower's solution."
                self._draft.note("gen", row, text)
        for table, terminals in _CONTROLLED.items():
            for row in self._rows(table):
                for column, p, q in terminals:
                    self._fixed(table, row, -self._solved_kva(table, row, p, q), column)
                self._draft.note(table, row, _AS_SOLVED)

    def _solved_kva(self, table: str, row: Row, p: str | None, q: str) -> complex:
        result = self._solved.result
        return 1000 * complex(result(table, row, p) if p else 0, result(table, row, q))

    def _fixed(self, table: str, row: Row, kva: complex, column: str = "bus") -> None:
        self._generator(table, row, self._place(row, column), kva)

    def _generator(self, table: str, row: Row, place: str, kva: complex, suffix: str = "") -> None:
        # A SimBench profile moves only the active power.
        held_vars = " model=4" * bool(kva.imag and self._shapes.of(table, row))
        self._new("Generator", table, row, place, _power(kva) + held_vars, suffix)

    def _static(
        self, table: str, row: Row, place: str, kva: complex, suffix: str, parts: int
    ) -> None:
        """PV becomes a PVSystem, and so a DER. Any other static generator is left as it is."""
        rated_kva = 1000 * cell(row, "sn_mva", 0) / parts
        labels = " ".join(str(cell(row, column, "")) for column in ("type", "profile"))
        if labels.strip() in ("", "wye", "delta"):
            labels = str(cell(row, "name", ""))
        peak_kw = kva.real * max(row.scaling, 1) or rated_kva
        if not _IS_PV.search(labels) or peak_kw <= 0 or row.scaling < 0:
            self._generator(table, row, place, kva * row.scaling, suffix)
            text = "it is not marked as PV by its type, so it is a Generator and not a DER."
            self._draft.note(table, row, text, Severity.INFO)
            return
        if _LV_PV in labels:
            self._draft.note(
                table, row, "it is the PV of a whole LV grid, as one DER.", Severity.INFO
            )
        given = kva * row.scaling
        least_kva = abs(given) if rated_kva else abs(complex(peak_kw, given.imag))
        if least_kva > rated_kva * (1 + 1e-6):
            text = "its sn_mva is missing or below its power, so that power is its rating."
            self._draft.note(table, row, text)
        if not kva.real:
            self._draft.note(table, row, "its p_mw is 0, so its sn_mva is taken as its peak.")
        text = f"kva={figure(max(rated_kva, least_kva))} pmpp={figure(peak_kw)} %cutin=0 %cutout=0"
        text += f" irradiance={figure(given.real / peak_kw)}" * (given.real != peak_kw)
        text += f" kvar={figure(given.imag)}" * bool(given.imag)
        self._new("PVSystem", table, row, place, text, suffix)

    def _impedances(self) -> None:
        for row in self._rows("shunt"):
            bus = self._draft.buses[row.bus]
            kva = 1000 * complex(row.p_mw, row.q_mvar) * row.step
            kva *= (bus.kv / cell(row, "vn_kv", bus.kv)) ** 2
            if cell(row, "step_dependency_table"):
                kva = self._solved_kva("shunt", row, "p_mw", "q_mvar") / (self._v_pu(row) or 1) ** 2
            if not self._shunt("shunt", row, kva):
                self._draft.note("shunt", row, "it draws nothing at its step, so it is left out.")
        for table in ("ward", "xward"):
            for row in self._rows(table):
                shunt_kva = 1000 * complex(row.pz_mw, row.qz_mvar)
                self._shunt(table, row, shunt_kva)
                kva = 1000 * complex(row.ps_mw, row.qs_mvar)
                if table == "xward" and row.in_service:
                    kva = self._solved_kva(table, row, "p_mw", "q_mvar")
                    kva -= shunt_kva * self._v_pu(row) ** 2
                    self._draft.note(table, row, _AS_SOLVED)
                self._fixed(table, row, -kva)  # not a Load, which would follow the load profile

    def _v_pu(self, row: Row) -> float:
        v_pu = self._solved.net.res_bus.at[row.bus, "vm_pu"]
        return 0.0 if math.isnan(v_pu) else float(v_pu)

    def _shunt(self, table: str, row: Row, kva: complex) -> bool:
        draft, origin = self._draft, origin_of(table, row)
        element = draft.shunt("shunts.dss", name_of(table, row), draft.buses[row.bus], kva, origin)
        if element and not row.in_service:
            draft.files["shunts.dss"].append("~ enabled=no")
        return bool(element)


def _power(kva: complex) -> str:
    return f"kw={figure(kva.real)} kvar={figure(kva.imag)}"


def _one_phase(bus: DraftBus, phase: int, is_delta: bool) -> str:
    if is_delta:
        return f"bus1={bus.terminal()}.{phase}.{phase % 3 + 1} phases=1 kv={figure(bus.kv)}"
    return f"bus1={bus.terminal()}.{phase} phases=1 kv={figure(bus.kv / math.sqrt(3))}"
