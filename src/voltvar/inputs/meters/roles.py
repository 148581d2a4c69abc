"""Which columns of a table hold readings, and of what, as far as their headers state it."""

import re
from collections import Counter
from dataclasses import replace

from ..readings import Request
from ..tables import Table, fold
from ..units import ENERGY_UNITS, is_reactive, split_meter_unit, split_voltage_unit
from .labels import names_meters
from .vocabulary import (
    Role,
    counts_up,
    flow_of,
    is_measure,
    is_tariff,
    part_of,
    phase_of,
    without_parts,
    words_of,
)

Roles = dict[int, Role]
_TAKEN = ("import", "usage", "net")
_VOLTAGE_WORDS = re.compile(
    r"(?<![a-z0-9])(?:volt(?:s|age)?|spannung|spanning|tensi[oó]ne?|tens[aã]o|avg|average|mean|rms"
    r"|[vu](?:rms|ac)?|(?:[vu][ _]?)?(?:(?:phase|fase|ph|l)[ _]?[123](?:[ _-]?(?:n|l?[123]))?)"
    r"|(?:phase|fase|ph)[ _][abc]|[vu][ _]?(?:[123]{1,2}|[abc]{1,2})n?)(?![a-z0-9])",
    re.I,
)
_PV_POWER = re.compile(r"(?:ac|active|inverter|output|total|avg|average|current|p|power|leistung)*")
_EDGES = " _-.:/|()[]"


def role_of(header: str, request: Request, *, keyed: bool) -> Role:
    """In a `keyed` table a column names the meter, so the headers do not."""
    stem, unit = split_meter_unit(header)
    if request.knows(stem) or stem.lower() == request.kind:
        return Role(flow_of(stem, unit), unit) if keyed else Role(unit=unit, owner=stem)
    if not unit and split_voltage_unit(header)[1] and header != "v":  # that is short for "value"
        return Role("voltage", owner=stem)
    measure = [word for word in words_of(stem) if is_measure(word)]
    owner = stem
    for word in measure:
        owner = re.sub(rf"(?i:{re.escape(word)})(?![a-z])", "", owner, count=1)
    owner = owner.strip(_EDGES)
    register = True if counts_up(stem) and not request.stamps else None
    if request.knows(owner):
        return Role(flow_of(" ".join(measure), unit), unit, owner, register=register)
    flow, part = flow_of(stem, unit), part_of(stem)
    tariff = unit in ENERGY_UNITS and is_tariff(stem) and not (request.columns or request.mapped)
    if part and (keyed or measure or tariff or flow != "power") and not without_parts(owner):
        return Role(flow, unit, "", part, register)
    return Role(flow, unit, owner, part * keyed, register)


def voltage_role(header: str, request: Request, *, keyed: bool) -> Role:
    """The same, where voltages are asked for."""
    stem, unit = split_voltage_unit(header)
    if not unit and split_meter_unit(header)[1]:
        return Role("other")
    if request.knows(stem):
        return Role("voltage" if unit else "power", unit, "" if keyed else stem)
    flow, words = flow_of(stem), _VOLTAGE_WORDS.findall(stem)
    if re.search(r"\b(min|max)(imum)?\b", " ".join(words_of(stem))):
        return Role("other")
    owner = _VOLTAGE_WORDS.sub("", stem).strip(_EDGES)
    phase = next(filter(None, map(phase_of, words)), "") or phase_of(stem) * (not owner or keyed)
    named = unit or flow == "voltage" or any(word[0] in "vVuU" for word in words)
    stated = "voltage" if named else "power" if flow == "power" else "other"
    return Role(stated, unit, "" if keyed else owner, phase)


def voltage_roles(table: Table, free: list[int], request: Request, *, keyed: bool) -> Roles:
    """The columns that say they are voltages, or else those that say nothing."""
    roles = {col: voltage_role(table.headers[col], request, keyed=keyed) for col in free}
    stated = {col: role for col, role in roles.items() if role.flow == "voltage"}
    return stated or {
        col: role for col, role in roles.items() if role.flow == "power" and _is_read(table, col)
    }


def power_roles(table: Table, free: list[int], request: Request, *, labelled: bool) -> Roles:
    """`labelled` tables have a column of meters or of units."""
    roles = described(table, free, request, keyed=labelled)
    if all(role.flow == "other" for role in roles.values() if role.unit) and not labelled:
        # With nothing beside it, a word such as "battery" is a name.
        roles = {col: replace(r, flow="power") if r.unit else r for col, r in roles.items()}
    roles = {
        col: role
        for col, role in roles.items()
        if role.flow not in ("other", "voltage") and (role.unit or _is_read(table, col))
    }
    if any(role.unit for role in roles.values()):
        roles = {col: r for col, r in roles.items() if r.unit or request.knows(r.owner)}
    else:
        worded = {col: role for col, role in roles.items() if _is_worded(table.headers[col], role)}
        if labelled or not any(role.owner for role in worded.values()):
            roles = {col: role for col, role in worded.items() if not role.owner} or worded or roles
        if labelled and len(roles) > 1:
            own = {
                c: r
                for c, r in roles.items()
                if request.knows(r.owner) or not _is_number_of(table, c)
            }
            roles = own or roles
    roles = _of_one_meter(table, _energy_or_power(table, roles, request), request)
    active = [role for role in roles.values() if not role.flow.startswith("reactive")]
    if len({role.owner for role in active}) == 1 and len({r.owner for r in roles.values()}) == 2:
        roles = {col: replace(role, owner=active[0].owner) for col, role in roles.items()}
    return roles


def described(table: Table, free: list[int], request: Request, *, keyed: bool) -> Roles:
    roles = {col: role_of(table.headers[col], request, keyed=keyed) for col in free}
    columns_of = Counter(role.owner for role in roles.values())
    for col, role in roles.items():
        # In a name such as "solar farm", a word of measure is part of the name.
        if role.owner and columns_of[role.owner] == 1 and not request.knows(role.owner):
            roles[col] = replace(role, owner=split_meter_unit(table.headers[col])[0])
    return roles


def _is_worded(header: str, role: Role) -> bool:
    return role.flow != "power" or any(map(is_measure, words_of(header)))


def _is_number_of(table: Table, col: int) -> bool:
    """Whether a column numbers a meter or an account, by its header or as it never changes."""
    cells = set(table.texts(col, 200))
    if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells):
        return False
    return names_meters(table.headers[col]) or (
        len(cells) == 1 and bool(re.fullmatch(r"\d{4,}", min(cells)))
    )


def _is_read(table: Table, col: int) -> bool:
    """False for labels, and for the long whole numbers that identify a meter."""
    cells = [cell for cell in table.texts(col, 20) if cell]
    identifies = cells and all(len(cell) > 9 and cell.isdecimal() for cell in cells)
    return table.holds_series(col) and not (identifies and len(set(cells)) < len(cells))


def _energy_or_power(table: Table, roles: Roles, request: Request) -> Roles:
    """Beside a meter's energy, power is often the peak. Beside PV's power, energy is a total."""
    power = {
        col: role
        for col, role in roles.items()
        if role.unit and not is_reactive(role.unit) and not _is_energy(role)
    }
    owners = {role.owner.lower() for role in power.values()}
    named = {owner for owner in owners if request.knows(owner) or owner == request.kind}
    flows = {"generation"} if any(r.flow == "generation" for r in roles.values()) else {"power"}
    of_pv = request.for_pv and any(
        role.flow in flows or _PV_POWER.fullmatch(fold(split_meter_unit(table.headers[col])[0]))
        for col, role in power.items()
    )
    if named or of_pv:
        return {
            col: role
            for col, role in roles.items()
            if not _is_energy(role)
            or is_reactive(role.unit)
            or (request.knows(role.owner) and role.owner.lower() not in named)
        }
    energy = {_measured(role) for role in roles.values() if _is_energy(role)}
    return {
        c: role for c, role in roles.items() if _is_energy(role) or _measured(role) not in energy
    }


def _measured(role: Role) -> tuple[str, bool, bool]:
    return role.owner, is_reactive(role.unit), role.flow == "generation"


def _is_energy(role: Role) -> bool:
    return role.unit in ENERGY_UNITS


def _of_one_meter(table: Table, roles: Roles, request: Request) -> Roles:
    """Headers that each state another flow are of one meter, whatever other words they have."""
    stated = {
        col: replace(
            role, owner="", part=role.part or part_of(table.headers[col]) or _number_in(role.owner)
        )
        for col, role in roles.items()
        if role.flow != "power"
    }
    kinds = {(role.flow, role.part, _is_energy(role)) for role in stated.values()}
    flows = {role.flow for role in stated.values()} - {"reactive", "reactive_export"}
    owners = {role.owner.lower() for role in roles.values()}
    named = request.columns or request.kind in owners or any(map(request.knows, owners))
    parts = any(part_of(table.headers[col]) for col in stated) and not request.mapped
    the_pv = request.for_pv and any(r.flow == "generation" and not r.owner for r in roles.values())
    if named or not flows or len(kinds) < len(stated) or not (len(flows) > 1 or parts or the_pv):
        return roles
    # A column that states nothing may be the missing flow, so it stays until the flows are whole.
    whole = "generation" in flows if request.for_pv else "export" in flows and flows & set(_TAKEN)
    rest = {} if whole else {col: role for col, role in roles.items() if col not in stated}
    return dict(sorted((_energy_or_power(table, stated, request) | rest).items()))


def _number_in(owner: str) -> str:
    """Import and export that are numbered 1 and 2 are those of two tariffs."""
    return owner if owner in ("1", "2") else ""
