"""A network as pandapower solves it: its voltages, and each branch as it entered the power flow."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notes import Notes, listed
from .reading import Net, library, quietly

Row = Any  # a named tuple of one of pandapower's tables, with its label as `Index`

_OPTIONS = {
    "calculate_voltage_angles": (True, False, "auto"),
    "enforce_q_lims": (True, False),
    "trafo_model": ("t", "pi"),
    "voltage_depend_loads": (True, False),
}
_SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "check_connectivity", "trafo_loading", "mode", "ac"),
}
_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
# pandapower's three-phase power flow leaves out or refuses all else.
_IN_THREE_PHASES = {"bus", "ext_grid", "line", "trafo", "load", "sgen", *_ASYMMETRIC}


@dataclass(frozen=True)
class PiSection:
    """A branch in pu of the network's power base and its buses' voltages.

    From its first bus it has an ideal transformer, the shunt `y_from`, the series `z`, and `y_to`.
    The second bus lags by `shift_deg`. `z_back` is the series impedance as seen from there.
    """

    z: complex
    z_back: complex
    y_from: complex
    y_to: complex
    ratio: float
    shift_deg: float


def cell(row: Row, column: str, default: Any = None) -> Any:
    """A row's value in a column that may be blank, or absent."""
    value = getattr(row, column, None)
    return default if value is None or pd.isna(value) is True else value


def tables_in_use(net: Net) -> list[str]:
    """The tables that have an element in service."""
    return [
        key
        for key, table in net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table and table.in_service.any()
    ]


class SolvedNet:
    """Solves `net`, or raises an InputError that names `source`.

    Attributes
    ----------
    v_pu
        A row for each energised bus: one voltage, or one for each phase if `unbalanced`.
    unbalanced
        Whether the phases differ, so that the three-phase power flow is the reference.
    """

    def __init__(self, net: Net, source: str, notes: Notes) -> None:
        self.net, self._pandapower = net, library("pandapower", source)
        self._take_options(notes)
        self._run(source)
        # Taps, their tables and the transformer's T are all worked into these.
        self._branches, self._spans = net._ppc["branch"].real, dict(net._pd2ppc_lookups["branch"])
        self.v_pu, self.unbalanced = net.res_bus[["vm_pu"]].dropna(), False
        if not (self.v_pu.vm_pu > 0).sum() > 1:
            raise InputError(f"{source}: no bus beyond an external grid is energised. Connect one.")
        self._zero_sequence = np.zeros((0, 0))
        if names := list(self._asymmetric_elements()):
            self._run_three_phases(names, notes)

    def _take_options(self, notes: Notes) -> None:
        stated = self.net.user_pf_options if isinstance(self.net.user_pf_options, dict) else {}
        kept = {key: value for key, value in stated.items() if value in _OPTIONS.get(key, ())}
        if others := [key for key in stated.keys() - kept.keys() - _SOLVER_OPTIONS if stated[key]]:
            names = listed(sorted(map(ascii, others)))
            notes.change("model", f"Of net.user_pf_options, these are left out: {names}.")
        self.net.user_pf_options = kept

    def _run(self, source: str) -> None:
        for init in ("auto", "flat"):
            try:
                with quietly():
                    self._pandapower.runpp(self.net, init=init, max_iteration=50, numba=False)
                return
            except Exception as error:  # it checks little, so bad tables raise anything
                cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise InputError(
            f"{source}: pandapower itself cannot solve it ({cause}). Mend it there first: "
            "`pandapower.diagnostic` finds the usual faults."
        )

    def _asymmetric_elements(self) -> Iterator[str]:
        for table in _ASYMMETRIC:
            for row in self.rows(table):
                if row.in_service and row.scaling and len(set(phase_powers_kva(row))) > 1:
                    yield f"{table} {row.Index}"

    def _run_three_phases(self, names: list[str], notes: Notes) -> None:
        if others := sorted({*tables_in_use(self.net)} - _IN_THREE_PHASES):
            cause = f"it does not model {listed(others)}"
        else:
            with quietly():
                net = copy.deepcopy(self.net)
                for table in ("load", "sgen", *_ASYMMETRIC):  # it skips those of any other type
                    net[table]["type"] = np.where(net[table]["type"] == "delta", "delta", "wye")
                try:
                    self._pandapower.runpp_3ph(net, numba=False, max_iteration=100)
                    v_pu = net.res_bus_3ph.loc[self.v_pu.index, [f"vm_{x}_pu" for x in "abc"]]
                    cause = "it lacks zero-sequence data" if v_pu.isna().any(axis=None) else ""
                except Exception as error:
                    cause = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        if cause:
            notes.change(
                "model",
                f"{listed(names)}: its power is spread evenly over the phases, as in pandapower's "
                f"balanced power flow. The three-phase one does not solve this network ({cause}).",
            )
        else:
            self.v_pu, self.unbalanced, self._zero_sequence = v_pu, True, net._ppc0["branch"].real

    def rows(self, table: str) -> list[Row]:
        return list(self.net[table].itertuples()) if table in self.net else []

    def result(self, table: str, row: Row, column: str) -> float:
        """A figure of the power flow, which is 0 where there is no supply."""
        return float(np.nan_to_num(self.net[f"res_{table}"].at[row.Index, column]))

    def section(self, table: str, position: int, zero_sequence: bool = False) -> PiSection:
        """The branch at a position in its table. A trafo3w has all hv legs, then mv, then lv."""
        from pandapower.pypower import idx_brch as at

        x = (self._zero_sequence if zero_sequence else self._branches)[
            self._spans[table][0] + position
        ]
        z, y = complex(x[at.BR_R], x[at.BR_X]), complex(x[at.BR_G], x[at.BR_B])
        return PiSection(
            z=z,
            z_back=z + complex(x[at.BR_R_ASYM], x[at.BR_X_ASYM]),
            y_from=y / 2,
            y_to=(y + complex(x[at.BR_G_ASYM], x[at.BR_B_ASYM])) / 2,
            ratio=float(x[at.TAP]) or 1.0,
            shift_deg=float(x[at.SHIFT]),
        )


def phase_powers_kva(row: Row) -> list[complex]:
    """Those of an asymmetric load or generator, before its scaling."""
    return [1000 * complex(getattr(row, f"p_{x}_mw"), getattr(row, f"q_{x}_mvar")) for x in "abc"]
