"""One private OpenDSS engine. Every raw call into its C API is in this module."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..inputs.opendss.context import DSSException, ffi, lib, new_context

__all__ = [
    "DSSException",
    "Element",
    "Engine",
    "PowerBatch",
    "assemble",
    "connected_groups",
    "tap_step",
]

_SET = 0
_AVOID_FULL_RECALC = 2  # keeps the admittance matrix, and so its factorisation
_WHOLE_MATRIX = 2


@dataclass(frozen=True)
class Element:
    """A line, transformer, shunt or source. `nodes` index the engine's voltages; 0 is ground."""

    name: str
    buses: list[str]
    nodes: np.ndarray
    y: np.ndarray
    is_open: bool


class Engine:
    """An OpenDSS context. Methods that take no name work on its *active* element."""

    def __init__(self) -> None:
        self.dss: Any = new_context(self)
        self.circuit: Any = self.dss.ActiveCircuit
        self._context = self.dss._api_util.ctx
        self._numbers: dict[int, dict[str, int]] = {}
        self._error = lib.ctx_Error_Get_NumberPtr(self._context)

    def command(self, text: str) -> None:
        self.dss.Text.Command = text

    @property
    def tolerance_pu(self) -> float:
        return float(self.circuit.Solution.Tolerance)

    @tolerance_pu.setter
    def tolerance_pu(self, value: float) -> None:
        self.circuit.Solution.Tolerance = value

    def select(self, element: str) -> Any:
        """Make the element with this full name the active one, and give OpenDSS's view of it."""
        self.circuit.SetActiveElement(element)
        return self.circuit.ActiveCktElement

    def get(self, element: str, name: str) -> str:
        return str(self.select(element).Properties(name).Val)

    def get_floats(self, element: str, name: str) -> list[float]:
        """A property that holds a number for each winding or step."""
        return list(map(float, self.get(element, name).strip("[]").replace(",", " ").split()))

    def winding(self, transformer: str, number: int) -> Any:
        """OpenDSS's interface to transformers, at one winding of the one with this full name."""
        unit = self.circuit.Transformers
        unit.Name, unit.Wdg = transformer.partition(".")[2], number
        return unit

    def set(self, element: str, name: str, value: object) -> None:
        """Set one property without the command parser, so that names and values stay text."""
        self.select(element).Properties(name).Val = str(value)

    @property
    def reported_phases(self) -> int:
        """What OpenDSS multiplies the powers that it reports by: 3 in a positive-sequence model."""
        return 3 if self.circuit.Settings.CktModel else 1

    def option(self, name: str) -> str:
        """The value of a `Set` option, in lower case."""
        self.command(f"Get {name}")
        return str(self.dss.Text.Result).strip().lower()

    def each(self, *class_names: str) -> Iterator[str]:
        """Make each enabled element of some classes the active one in turn, and give its full name.

        This also tells apart elements that share a name, and the caller may activate others.
        """
        for name, handle in chain.from_iterable(map(self._members, class_names)):
            self.activate(handle)
            yield name

    def _members(self, class_name: str) -> list[tuple[str, Any]]:
        kind = self.circuit.SetActiveClass(class_name)
        count = lib.Obj_GetCount(self._context, kind)
        if not count:
            return []
        handles = list(lib.Obj_GetListPointer(self._context, kind)[0:count])
        self.activate(handles[0])
        flag = self._property("enabled")[1]
        return [
            (f"{class_name}.{self._text(lib.Obj_GetName(handle))}", handle)
            for handle in handles
            if lib.Obj_GetInt32(handle, flag)
        ]

    @staticmethod
    def _text(pointer: Any) -> str:
        return str(ffi.string(pointer).decode()) if pointer else ""

    def _property(self, name: str) -> tuple[Any, int]:
        """The active element, and the number of one of its properties."""
        handle = self.handle()
        kind = lib.Obj_GetClassIdx(handle)
        if kind not in self._numbers:
            names = self.circuit.ActiveCktElement.AllPropertyNames
            self._numbers[kind] = {key.lower(): number for number, key in enumerate(names, 1)}
        return handle, self._numbers[kind][name.lower()]

    def enabled(self, class_name: str) -> list[str]:
        """Full names of the enabled elements of a class."""
        return [name for name, _ in self._members(class_name)]

    def handle(self) -> Any:
        """The engine's pointer to the active element."""
        return lib.ctx_CktElement_Get_Pointer(self._context)

    def activate(self, handle: Any) -> None:
        """Make an element the active one. The interfaces of single classes do not follow."""
        lib.Obj_Activate(handle, False)  # True would search the class's list each time

    def read(self, name: str) -> str:
        """A property of the active element, as OpenDSS prints it."""
        pointer = lib.Obj_GetAsString(*self._property(name))
        text = self._text(pointer)
        lib.DSS_Dispose_String(pointer)
        return text

    def words(self, name: str) -> list[str]:
        """A property of the active element that holds a list, in lower case."""
        return re.findall(r"[^][\s,\"']+", self.read(name).lower())

    def number(self, name: str) -> float:
        """A property of the active element that holds one real number, and not an integer."""
        return float(lib.Obj_GetFloat64(*self._property(name)))

    def write(self, name: str, value: object) -> None:
        """Set a property of the active element."""
        self.circuit.ActiveCktElement.Properties(name).Val = str(value)

    def is_stated(self, name: str) -> bool:
        """Whether the model set a property of the active element, and no later one voided it."""
        handle, number = self._property(name)
        return bool(lib.Obj_GetPropSeqPtr(handle)[number])

    def is_delta(self) -> bool:
        """Whether the active element is connected in delta."""
        return self.read("conn").lower() in ("delta", "ll")

    def legs(self) -> list[tuple[int, int]]:
        """The two conductors, counted from 0, of each phase of the active load or generator."""
        active = self.circuit.ActiveCktElement
        count, width = active.NumPhases, active.NumConductors
        if self.is_delta():
            return [(phase, (phase + 1) % width) for phase in range(count)]
        return [(phase, width - 1) for phase in range(count)]

    def leg_rating_v(self) -> float:
        """The rated voltage across one phase of the active load or generator."""
        to_neutral = self.circuit.ActiveCktElement.NumPhases in (2, 3) and not self.is_delta()
        return 1000 * self.number("kv") / (3**0.5 if to_neutral else 1)

    def currents(self) -> tuple[np.ndarray, np.ndarray]:
        """The active element's nodes, and the amperes that it draws from each."""
        active = self.circuit.ActiveCktElement
        return np.array(active.NodeRef), np.array(active.Currents).view(complex)

    def curve(self, name: str) -> tuple[tuple[float, float], ...]:
        """The points of an XYCurve, or none for an empty name."""
        if not name:
            return ()
        curves = self.circuit.XYCurves
        curves.Name = name
        return tuple(zip(map(float, curves.Xarray), map(float, curves.Yarray), strict=True))

    def disable(self, *class_names: str) -> list[str]:
        """Disable the enabled elements of some classes, and give their full names."""
        names = []
        for name in self.each(*class_names):
            self.circuit.ActiveCktElement.Enabled = False
            names.append(name)
        return names

    def solve(self) -> bool:
        """One power flow with the controls left alone. False if it did not converge."""
        lib.ctx_Solution_SolveNoControl(self._context)
        if self._error[0]:
            self._error[0] = 0
            return False
        return bool(lib.ctx_Solution_Get_Converged(self._context))

    def iterate_once(self) -> None:
        solution = self.circuit.Solution
        most, solution.MaxIterations = solution.MaxIterations, 1
        self.solve()
        solution.MaxIterations = most

    def run_controls(self, time_s: float) -> bool:
        """Let regulators and capacitors sample and act at a time. True if one changed."""
        lib.ctx_Solution_Set_dblHour(self._context, time_s / 3600)
        lib.ctx_Solution_SampleControlDevices(self._context)
        lib.ctx_Solution_DoControlActions(self._context)
        return bool(lib.ctx_YMatrix_Get_SystemYChanged(self._context))

    def start_afresh(self) -> None:
        """Begin the next solve from a linear one, in which an island is at exactly zero."""
        lib.ctx_YMatrix_Set_SolutionInitialized(self._context, False)

    def rebuild(self, nodes: bool = False) -> None:
        """Build the system matrix again, with the loads' and generators' present powers.

        `nodes` is for when elements were added or removed. Call `voltages` again after that.
        """
        self.dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, nodes)

    def _view(self, getter: Any) -> np.ndarray:
        pointer = ffi.new("double**")
        getter(self._context, pointer)
        # The closure keeps this engine, and so the memory, for as long as the array lives.
        start = ffi.gc(pointer[0], lambda _: self)
        return np.frombuffer(ffi.buffer(start, 16 * (self.circuit.NumNodes + 1)), complex)

    def voltages(self) -> np.ndarray:
        """The engine's own node voltages, live. Valid until buses are added or removed."""
        return self._view(lib.ctx_YMatrix_getVpointer)

    def injections(self) -> np.ndarray:
        """Currents that loads and generators add to the system matrix's, at `voltages()`."""
        lib.ctx_YMatrix_ZeroInjCurr(self._context)
        lib.ctx_YMatrix_GetPCInjCurr(self._context)
        return self._view(lib.ctx_YMatrix_getIpointer)[1:].copy()

    def source_currents(self) -> np.ndarray:
        """The Norton currents of the voltage sources."""
        lib.ctx_YMatrix_ZeroInjCurr(self._context)
        lib.ctx_YMatrix_GetSourceInjCurrents(self._context)
        return self._view(lib.ctx_YMatrix_getIpointer)[1:].copy()

    def system_y(self) -> sparse.csc_array:
        data, rows, columns = self.dss.YMatrix.GetCompressedYMatrix(True)
        return sparse.csc_array((data, rows, columns), shape=(len(columns) - 1,) * 2)

    def element(self, name: str | None = None) -> Element:
        active = self.circuit.ActiveCktElement if name is None else self.select(name)
        nodes = np.array(active.NodeRef)
        y = np.array(active.Yprim).view(complex).reshape(len(nodes), -1).T
        buses = [bus.partition(".")[0].lower() for bus in active.BusNames]
        is_open = active.IsOpen(1, 0) or (len(buses) > 1 and active.IsOpen(2, 0))
        return Element(active.Name.lower(), buses, nodes, y, bool(is_open))

    def delivery_elements(self) -> dict[str, Element]:
        found = {}
        more = self.circuit.FirstPDElement()
        while more > 0:
            element = self.element()
            found[element.name] = element
            more = self.circuit.NextPDElement()
        return found


class PowerBatch:
    """Sets kW and kvar of many loads or generators in one call each."""

    def __init__(self, engine: Engine, handles: list[Any]) -> None:
        self._engine, self.handles, self._count = engine, handles, len(handles)
        self.kw, self.kvar = np.zeros(self._count), np.zeros(self._count)
        self._kw, self._kvar = (ffi.from_buffer("double[]", a) for a in (self.kw, self.kvar))
        self._handles, self._kw_index, self._kvar_index = ffi.new("void*[]", handles), 1, 2
        if handles:
            engine.activate(handles[0])
            self._kw_index, self._kvar_index = (engine._property(key)[1] for key in ("kw", "kvar"))

    @property
    def kva(self) -> np.ndarray:
        return self.kw + 1j * self.kvar

    def send(self, kw: bool = True, share: float = 1.0) -> None:
        """Give the engine a share of `kvar`, after `kw` if asked: setting kW overwrites kvar."""
        setter, handles, count = lib.Batch_Float64Array, self._handles, self._count
        p, q = self._kw, self._kvar
        if share != 1:
            p, q = (ffi.from_buffer("double[]", share * a) for a in (self.kw, self.kvar))
        if kw:
            setter(handles, count, self._kw_index, _SET, p, _AVOID_FULL_RECALC)
        setter(handles, count, self._kvar_index, _SET, q, _AVOID_FULL_RECALC)


def tap_step(winding: Any) -> float:
    """The change of ratio from one tap to the next, of what `Engine.winding` gives."""
    return float((winding.MaxTap - winding.MinTap) / winding.NumTaps)


def connected_groups(links: list[tuple[int, int]], size: int) -> np.ndarray:
    """A label for each of `size` nodes or buses, which those share that the links connect."""
    ends = np.array(links, dtype=int).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(links)), tuple(ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def assemble(elements: list[Element], size: int) -> sparse.csr_array:
    """The nodal admittance matrix of some elements, with ground as row and column 0."""
    if not elements:
        return sparse.csr_array((size, size), dtype=complex)
    rows = np.concatenate([np.repeat(e.nodes, len(e.nodes)) for e in elements])
    columns = np.concatenate([np.tile(e.nodes, len(e.nodes)) for e in elements])
    data = np.concatenate([e.y.ravel() for e in elements])
    return sparse.csr_array((data, (rows, columns)), shape=(size, size))
