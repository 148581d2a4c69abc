"""How voltage magnitudes respond to the DERs' power, in pu per kvar and pu per kW."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..errors import RunError
from .engine import assemble
from .model import Feeder
from .nodes import Meter
from .solving import jacobian

MAX_DESIGN_SIZE = 150_000_000  # voltages times DER phases: 1.2 GB for one matrix
QUICK_SHARE = 0.2  # of that size, for a linear model that `init` and `check` can wait for
_COLUMNS_AT_ONCE = 128


def too_large(feeder: Feeder, share: float = 1.0) -> str | None:
    """Why a linear model of this feeder passes `share` of the cap on its size, if it does."""
    voltages, phases = len(feeder.network.points), len(feeder.ders.points)
    if voltages * phases <= share * MAX_DESIGN_SIZE:
        return None
    return (
        f"{voltages:,} voltages times {phases:,} DER phases is over the design's limit of "
        f"{MAX_DESIGN_SIZE:,}. Lower ders.count."
    )


@dataclass(frozen=True)
class Sensitivity:
    """Rows for every point of the feeder, then for every DER phase; a column per DER phase."""

    to_q: np.ndarray
    to_p: np.ndarray | None


def ac_sensitivity(feeder: Feeder, with_p: bool = False) -> Sensitivity:
    """Linearise the solved AC power flow, with one factorisation of its Jacobian.

    OpenDSS solves Y V = I(V), so a current dI moves the voltages by (Y - dI/dV)^-1 dI.

    Parameters
    ----------
    feeder
        Solved at the operating point.
    with_p
        Also find the sensitivity to active power.
    """
    solved = feeder.network.volts.copy()
    factors = _factorise(jacobian(feeder.engine))
    inject, read = _injection(feeder, solved), _magnitude(feeder, solved)
    read_parts = sparse.hstack([read.real, -read.imag]).tocsr()

    def respond(currents: sparse.csc_array) -> np.ndarray:
        return _responses(
            read_parts, factors, sparse.vstack([currents.real, currents.imag]).tocsc()
        )

    return Sensitivity(respond(-1j * inject), respond(inject) if with_p else None)


def current_sensitivity(feeder: Feeder, meter: Meter) -> np.ndarray:
    """How some voltages of the solved feeder respond to a current injected at any node.

    The real part of this times the amperes at each node, ground included, is the change in pu. It
    takes one solve of the transposed Jacobian for each of the meter's points.
    """
    volts = feeder.network.volts
    read = _across(meter, np.exp(-1j * np.angle(meter.phasors(volts))) * meter.per_volt, len(volts))
    read_parts = sparse.hstack([read.real, -read.imag]).T.tocsc()
    factors = _factorise(jacobian(feeder.engine).T.tocsc())
    identity = sparse.eye_array(read_parts.shape[0], format="csr")
    real, imag = np.split(_responses(identity, factors, read_parts), 2)
    return np.pad((real - 1j * imag).T, ((0, 0), (1, 0)))


def branch_flow_sensitivity(feeder: Feeder, with_p: bool = False) -> Sensitivity:
    """The lossless branch-flow model of Baran and Wu, in the multi-phase form of Kekatos et al.

    On a radial feeder, its entry for two node-phases is the impedance that their paths to the
    source share, turned by the angle between the phases at no load. The inverse of the
    series admittance matrix holds those shared impedances, and extends them to transformers and
    loops. With uncoupled phases it is the paper's single-phase X. It gives magnitudes, so it is
    half of the model for squared voltages. The parameters are those of `ac_sensitivity`.

    References
    ----------
    M. E. Baran and F. F. Wu, "Optimal capacitor placement on radial distribution systems", IEEE
    Transactions on Power Delivery 4(1), 1989.

    V. Kekatos, L. Zhang, G. B. Giannakis and R. Baldick, "Voltage regulation algorithms for
    multiphase power distribution grids", IEEE Transactions on Power Systems 31(5), 2016.
    """
    series = []
    for element in feeder.network.branches.values():
        if element.name.startswith("line."):
            n = len(element.nodes) // 2
            link = element.y[:n, n:]
            # A trace of the charging stays, so that an isolated section is not singular.
            y = np.block([[-link, link], [link, -link]])
            series.append(replace(element, y=y + 1e-6 * (element.y - y)))
        elif len(set(element.buses)) > 1 or element.name.startswith("reactor."):
            series.append(element)
    y = assemble(series + feeder.network.sources, len(feeder.network.volts))[1:, 1:]
    factors = _factorise((y + 1e-12 * sparse.eye_array(y.shape[0])).tocsc())
    nominal = np.zeros_like(feeder.network.volts)
    nominal[1:] = factors.solve(feeder.engine.source_currents())
    z = _responses(_magnitude(feeder, nominal), factors, _injection(feeder, nominal))
    return Sensitivity(z.imag, z.real if with_p else None)


def _factorise(matrix: sparse.csc_array) -> SuperLU:
    try:
        return splu(matrix)
    except RuntimeError as error:
        raise RunError(f"the network cannot be linearised ({error}).") from None


def _responses(read: sparse.csr_array, factors: SuperLU, currents: sparse.csc_array) -> np.ndarray:
    """What `read` gives of the voltages that each column of currents causes."""
    starts = range(0, currents.shape[1], _COLUMNS_AT_ONCE)
    chunks = (currents[:, i : i + _COLUMNS_AT_ONCE].toarray(order="F") for i in starts)
    return np.hstack([read @ factors.solve(chunk) for chunk in chunks])


def _across(meter: Meter, weights: np.ndarray, size: int) -> sparse.csr_array:
    """A row per point: its weight at the plus node and the negative at the minus node."""
    rows = np.tile(np.arange(len(weights)), 2)
    entries = (
        np.concatenate([weights, -weights]),
        (rows, np.concatenate([meter.plus, meter.minus])),
    )
    return sparse.csr_array(entries, (len(weights), size))[:, 1:]


def _injection(feeder: Feeder, volts: np.ndarray) -> sparse.csc_array:
    """Nodal currents of 1 kW from each DER phase."""
    across = feeder.ders.meter.phasors(volts)
    amps = np.divide(1000, across.conj(), out=np.zeros_like(across), where=feeder.topology.der_live)
    return _across(feeder.ders.meter, amps, len(volts)).T.tocsc()


def _magnitude(feeder: Feeder, volts: np.ndarray) -> sparse.csr_array:
    """The real part of this times a change in node voltages is the change in magnitudes."""
    return sparse.vstack(
        [
            _across(
                meter, np.exp(-1j * np.angle(meter.phasors(volts))) * meter.per_volt, len(volts)
            )
            for meter in (feeder.network.meter, feeder.ders.meter)
        ]
    ).tocsr()
