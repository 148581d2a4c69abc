"""Transformers and their taps."""

from .draft import Draft, figure, origin_of
from .solved import cell
from .vector_groups import VectorGroup
from .windings import TwoWindings

FILE = "transformers.dss"
HEADING = """\
! The winding with the taps is the second. Half of each core is in its transformer and half in a
! reactor at the first winding, as pandapower has it between the two leakage impedances."""
_ROTATIONS = ("", ".3.1.2", ".2.3.1")


def write_transformer(draft: Draft, unit: TwoWindings, connection: VectorGroup) -> None:
    """Its impedances are worked back from pandapower's pi section, and so follow its taps."""
    section, (high, low) = unit.section, unit.windings
    off_nominal = section.ratio * (high.bus.kv / high.kv) / (low.bus.kv / low.kv)
    tap = 1 / off_nominal if unit.tapped else off_nominal
    base_kva = 1000 * draft.net.sn_mva
    to_own_base = (low.bus.kv / (low.kv * (tap if unit.tapped else 1))) ** 2 * unit.kva / base_kva
    order = (1 - unit.tapped, unit.tapped)
    first, second = (unit.windings[side] for side in order)
    y_first, y_second = ((section.y_from, section.y_to)[side] for side in order)
    # Unlike a line, pandapower drops a transformer with a bus that is out of service.
    in_service = unit.row.in_service and high.bus.in_service and low.bus.in_service
    has_reactor = in_service and not first.is_open
    z_percent = 100 * section.z * to_own_base
    y_percent = 100 * (y_second + y_first * (not has_reactor)) / to_own_base
    places = high.bus.terminal(), low.bus.terminal() + _ROTATIONS[connection.turns]

    def both(values: tuple[object, object]) -> str:
        return f"[{values[order[0]]} {values[order[1]]}]"

    kinds = tuple("delta" if is_delta else "wye" for is_delta in connection.is_delta)
    words = [f"buses={both(places)} conns={both((kinds[0], kinds[1]))}"]
    if connection.lag_deg:
        # OpenDSS speaks of the side with the lower kV, or of the second if they are equal.
        low_lags = (connection.lag_deg > 0) == ((first.kv >= second.kv) == (first is high))
        words.append(f"leadlag={'lag' if low_lags else 'lead'}")
    rating = figure(unit.kva * cell(unit.row, "df", 1))
    words += [
        f"kvs={both((figure(high.kv), figure(low.kv)))} kvas={both((figure(unit.kva),) * 2)}",
        f"normhkva={rating} emerghkva={rating}",
        f"\n~ %loadloss={figure(z_percent.real)} xhl={figure(z_percent.imag)}",
        f"%noloadloss={figure(y_percent.real)} %imag={figure(-y_percent.imag)}",
        "ppm_antifloat=0" * (high.bus.grounded and low.bus.grounded),
        _taps(unit, tap),
    ]
    text = " ".join(filter(None, words)).replace(" \n", "\n")
    draft.files[FILE] += ["", f"! {origin_of(unit.table, unit.row)}"]
    element = draft.new(FILE, "Transformer", unit.name, text)
    draft.open(element, [w.is_open or not in_service for w in (first, second)])
    if has_reactor:
        drawn_kva = y_first.conjugate() * base_kva / (section.ratio**2 if first is high else 1)
        draft.shunt(FILE, f"{unit.name}_core", first.bus, drawn_kva, "")
    if draft.solved.unbalanced and unit.is_closed and connection.is_delta == (True, False):
        _earthing(draft, unit)


def _taps(unit: TwoWindings, tap: float) -> str:
    if unit.steps is None and abs(tap - 1) < 1e-9:
        return ""
    least, most, count = unit.steps or (min(tap, 0.9), max(tap, 1.1), 32)
    least, most = min(least, tap), max(most, tap)  # OpenDSS would hold the tap within them
    return (
        f"\n~ wdg=2 mintap={figure(least)} maxtap={figure(most)} numtaps={count} tap={figure(tap)}"
    )


def _earthing(draft: Draft, unit: TwoWindings) -> None:
    """OpenDSS gives a Dyn transformer one impedance in all sequences. This makes up the rest."""
    bus, zero = unit.windings[1].bus, draft.solved.section("trafo", unit.position, True)
    # pandapower's three-phase flow has its power base for each phase.
    lacking_pu = 3 * zero.y_to - 1 / unit.section.z
    if abs(lacking_pu * unit.section.z) > 1e-3:
        z_ohm = bus.kv**2 / draft.net.sn_mva / lacking_pu
        # As matrices, since OpenDSS rounds too much on its way from `z1` and `z0` to them.
        r, x, open_ohm = figure(z_ohm.real / 3), z_ohm.imag / 3, 1e6 * abs(z_ohm)
        own, mutual = f"{x + 2 * open_ohm:.15g}", f"{x - open_ohm:.15g}"
        text = (
            f"bus1={bus.name} rmatrix=[{r} | {r} {r} | {r} {r} {r}] "
            f"xmatrix=[{own} | {mutual} {own} | {mutual} {mutual} {own}]"
        )
        draft.new(FILE, "Reactor", f"{unit.name}_zero", text, "carries only the zero sequence")
