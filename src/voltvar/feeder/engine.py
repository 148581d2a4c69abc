"""One private OpenDSS engine. Every raw call into its C API is in this module."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from dss import DSS, DSSException
from dss_python_backend import ffi, lib
from scipy import sparse

__all__ = ["DSSException", "Element", "Engine", "PowerBatch", "assemble"]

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
    def __init__(self) -> None:
        folder = os.getcwd()
        self.dss: Any = DSS.NewContext()
        os.chdir(folder)  # a new context moves the process to where the library was loaded
        self.dss.AllowChangeDir = False
        self.dss.AllowDOScmd = False
        self.dss.AllowEditor = False
        self.dss.AllowForms = False
        self.circuit: Any = self.dss.ActiveCircuit
        self._context = self.dss._api_util.ctx
        self._error = lib.ctx_Error_Get_NumberPtr(self._context)

    def command(self, text: str) -> None:
        self.dss.Text.Command = text

    @property
    def tolerance_pu(self) -> float:
        return float(self.circuit.Solution.Tolerance)

    @tolerance_pu.setter
    def tolerance_pu(self, value: float) -> None:
        self.circuit.Solution.Tolerance = value

    def get(self, element: str, name: str) -> str:
        self.circuit.SetActiveElement(element)
        return str(self.circuit.ActiveCktElement.Properties(name).Val)

    def set(self, element: str, name: str, value: object) -> None:
        """Set one property without the command parser, so that names and values stay text."""
        self.circuit.SetActiveElement(element)
        self.circuit.ActiveCktElement.Properties(name).Val = str(value)

    def enabled(self, class_name: str) -> list[str]:
        """Full names of the enabled elements of a class."""
        self.circuit.SetActiveClass(class_name)
        if not self.circuit.ActiveClass.Count:
            return []
        found = []
        for name in self.circuit.ActiveClass.AllNames:
            self.circuit.SetActiveElement(f"{class_name}.{name}")
            if self.circuit.ActiveCktElement.Enabled:
                found.append(f"{class_name}.{name}")
        return found

    def disable(self, class_name: str) -> list[str]:
        names = self.enabled(class_name)
        for name in names:
            self.circuit.SetActiveElement(name)
            self.circuit.ActiveCktElement.Enabled = False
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

    def rebuild(self) -> None:
        lib.ctx_YMatrix_BuildYMatrixD(self._context, _WHOLE_MATRIX, 0)

    def _view(self, getter: Any) -> np.ndarray:
        pointer = ffi.new("double**")
        getter(self._context, pointer)
        return np.frombuffer(ffi.buffer(pointer[0], 16 * (self.circuit.NumNodes + 1)), complex)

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
        return sparse.csc_array((data, rows, columns))

    def element(self, name: str | None = None) -> Element:
        if name is not None:
            self.circuit.SetActiveElement(name)
        active = self.circuit.ActiveCktElement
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

    def __init__(self, engine: Engine, elements: list[str]) -> None:
        self._count = len(elements)
        self.kw, self.kvar = np.zeros(self._count), np.zeros(self._count)
        self._kw, self._kvar = (ffi.from_buffer("double[]", a) for a in (self.kw, self.kvar))
        handles, names = [], ["kw", "kvar"]
        for element in elements:
            engine.circuit.SetActiveElement(element)
            handles.append(lib.ctx_CktElement_Get_Pointer(engine._context))
        if elements:
            names = [name.lower() for name in engine.circuit.ActiveCktElement.AllPropertyNames]
        self._handles = ffi.new("void*[]", handles)
        self._kw_index, self._kvar_index = names.index("kw") + 1, names.index("kvar") + 1

    def send(self, kw: bool = True) -> None:
        """Give the engine `kvar`, after `kw` if asked: setting kW overwrites kvar."""
        setter, handles, count = lib.Batch_Float64Array, self._handles, self._count
        if kw:
            setter(handles, count, self._kw_index, _SET, self._kw, _AVOID_FULL_RECALC)
        setter(handles, count, self._kvar_index, _SET, self._kvar, _AVOID_FULL_RECALC)


def assemble(elements: list[Element], size: int) -> sparse.csr_array:
    """The nodal admittance matrix of some elements, with ground as row and column 0."""
    if not elements:
        return sparse.csr_array((size, size), dtype=complex)
    rows = np.concatenate([np.repeat(e.nodes, len(e.nodes)) for e in elements])
    columns = np.concatenate([np.tile(e.nodes, len(e.nodes)) for e in elements])
    data = np.concatenate([e.y.ravel() for e in elements])
    return sparse.csr_array((data, (rows, columns)), shape=(size, size))
