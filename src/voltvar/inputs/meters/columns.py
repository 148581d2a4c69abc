"""What each column of a table of meter readings is for: as declared, or as its header states."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...errors import InputError
from ..declaration import FLOW_KEYS, Layout, NothingOfTheKind, offer
from ..readings import Request
from ..tables import Table, match_headers
from ..units import ENERGY_UNITS, is_reactive, split_any_unit, split_meter_unit
from .labels import category_column, meter_column, part_column, tells_apart, unit_column
from .roles import Roles, described, power_roles, role_of, voltage_role, voltage_roles
from .time_columns import TimeColumns, declared_time_columns, find_time_columns
from .vocabulary import UNIT_WORDS, Role, flow_of

_SAMPLE_ROWS = 20_000
_MOST_DECLARED = 12  # columns of readings that a printed declaration lists
_KEY_OF_FLOW = {flow: key for key, flow in FLOW_KEYS.items()}
_KEY_OF_FLOW |= {"usage": "imports", "controlled": "imports"}


@dataclass(frozen=True)
class MeterColumns:
    """`labels` say what the rows of each category hold, where the words are not left to say it."""

    times: TimeColumns
    meter: int | None
    category: int | None
    unit: int | None
    values: Roles
    wanted_meters: list[str]
    stated_unit: str | None = None  # above the header, or by the reader
    labels: Mapping[str, Role] | None = None
    declared: Layout = field(default_factory=Layout)
    part: int | None = None  # the column of each row's tariff or phase

    @property
    def keys(self) -> list[int]:
        return [col for col in (self.meter, self.category, self.unit, self.part) if col is not None]

    def unused(self, table: Table) -> list[str]:
        used = {*self.times.columns, *self.keys, *self.values}
        return [name for col, name in enumerate(table.names) if name and col not in used]

    def as_layout(self, table: Table, labels: Mapping[str, str], request: Request) -> Layout:
        """The declaration that reads the table so, given the flow of each of its `labels`."""
        times, name, roles = self.times, table.reference, self.values
        values = list(map(name, roles)) if len(roles) <= _MOST_DECLARED and not times.slots else []
        of_rows = set(labels.values()) - {"power"}
        by_label = bool(of_rows) and not {"import", "export"} & {r.flow for r in roles.values()}
        flows: Mapping[str, str] = labels if by_label else {}
        if not (by_label or times.slots or any(role.owner for role in roles.values())):
            whole = "generation" if request.for_pv else "import"
            flows = {
                name(c): whole if r.flow == "power" and r.part else r.flow for c, r in roles.items()
            }
            values = [column for column in values if flows[column] == "power"]
        keys: dict[str, list[str]] = {}
        for label, flow in flows.items():
            if flow in _KEY_OF_FLOW:
                keys.setdefault(_KEY_OF_FLOW[flow], []).append(label)
        return self.declared.with_readings(
            time=[name(col) for col in times.start + times.duration + times.number],
            end=[name(col) for col in times.end if col not in times.start],
            slots=[name(col) for col in times.slots[:1] + times.slots[-1:]],
            meter=None if self.meter is None else name(self.meter),
            channel=name(self.category) if by_label and self.category is not None else None,
            values=values,
            **keys,
        )


def find_meter_columns(
    table: Table, request: Request, layout: Layout, whole: bool = True
) -> MeterColumns | None:
    """None for a plain table, with a row per time and a column per series of power.

    Unless it is the `whole` file, the table may show only the first of several meters.
    """
    if layout.time or layout.slots:
        times: TimeColumns | None = declared_time_columns(table, layout, request)
    else:
        times = find_time_columns(table, request)
    if times is None:
        return None
    times = replace(times, stamps=layout.stamps or times.stamps)
    declared = _declared_roles(table, layout, request)
    free = sorted({*range(table.width)} - {*times.columns, *times.slots, *declared})
    unit = unit_column(table, free)
    free = [col for col in free if col != unit]
    if layout.channel is None:
        category = category_column(table, free, request)
    else:
        category = _one(table, layout, "channel", request)
    free = [col for col in free if col != category]
    part = part_column(table, free, request)
    free = [col for col in free if col != part]
    if layout.meter is None:
        labelled = [col for col in (category, part) if col is not None]
        meter = meter_column(table, times, free, labelled, request, bool(declared))
    else:
        meter = _one(table, layout, "meter", request)
    ids = set(table.texts(meter, _SAMPLE_ROWS * 50)) if meter is not None else set()
    free = [col for col in free if col != meter]
    if len(ids) == 1 and not (times.slots or layout.meter) and _names_several(table, free, request):
        meter, ids = None, set()  # one label, such as the site's, on a column per series
    keys = [col for col in (*times.columns, meter, category, unit) if col is not None]
    if part is not None and (part in keys or not tells_apart(table, part, keys)):
        part = None
    keyed = meter is not None
    chosen, wanted = _chosen(table, sorted({*free, *declared}), request, keyed=keyed)
    if times.slots:
        values = {col: Role(unit=split_any_unit(table.headers[col])[1]) for col in times.slots}
        wanted = request.wanted
    elif chosen or declared:
        values = chosen or declared
    elif request.kind == "voltage":
        if not (values := voltage_roles(table, free, request, keyed=keyed)) and table.names:
            raise NothingOfTheKind(
                f"{table.path}: it has no readings of voltage, going by its headers. Name another "
                f"file in {request.key}, or choose a column with {request.key}_columns."
            )
    else:
        values = power_roles(table, free, request, labelled=keyed or unit is not None)
    labels = {label: Role(flow, part=label) for label, flow in layout.flows.items()}
    found = MeterColumns(
        times=times,
        meter=meter,
        category=category,
        unit=unit,
        values=values,
        wanted_meters=wanted,
        stated_unit=layout.unit or unit_above(table),
        labels=labels if layout.channel and labels else None,
        declared=layout,
        part=part,
    )
    told = layout.flows or layout.slots or layout.end or layout.meter or layout.channel
    one = ids and (not whole or request.mapped or request.knows(min(ids)) or min(ids).isdecimal())
    if not values or not (told or len(ids) > 1 or one or _states_flows(table, found, request)):
        return None
    if not (chosen or declared or times.slots):
        _require_one_column_each(table, found, request)
    return found


def _states_flows(table: Table, found: MeterColumns, request: Request) -> bool:
    """Whether a table says more than that each column is a series."""
    times, roles = found.times, found.values.values()
    others = sorted({*range(table.width)} - {*times.columns, *found.keys})
    categories = set() if found.category is None else set(table.texts(found.category, _SAMPLE_ROWS))
    if times.slots or len(set(map(flow_of, categories))) > 1 or {found.unit, found.part} != {None}:
        return True
    if request.kind == "voltage":
        return bool(table.names)
    flows = {role.flow for role in roles} - {"power"}
    units = [role.unit or found.stated_unit for role in roles]
    units += [split_meter_unit(table.headers[col])[1] for col in others if not request.wanted]
    named = bool(request.columns or request.mapped)
    named = named or any(request.knows(r.owner) or r.owner.lower() == request.kind for r in roles)
    stems = {col: split_meter_unit(table.headers[col])[0] for col in found.values}
    worded = any(request.knows(r.owner) and r.owner != stems[c] for c, r in found.values.items())
    if worded and not request.columns:  # as "house 1 power" is the power of "house 1"
        return True
    among_others = not named and sum(map(table.holds_series, others[:50])) > 1
    return bool(
        any(unit in ENERGY_UNITS for unit in units)
        or any(is_reactive(role.unit) for role in roles)
        or any(split_meter_unit(cell)[1] for cell in categories)
        or (flows and not any(r.unit for r in roles) and (times.end or times.duration))
        or (flows and found.stated_unit and not any(r.unit for r in roles))
        or (among_others and (flows or (len(roles) == 1 and units[0])))
    )


def _require_one_column_each(table: Table, found: MeterColumns, request: Request) -> None:
    """In a row for each meter, several columns that state the same cannot all be the reading."""
    if found.meter is None and found.unit is None:
        return
    alike: dict[tuple[str, str, str, bool], list[str]] = {}
    for col, role in found.values.items():
        owner = role.owner if found.meter is None else ""
        kind = owner, role.flow, role.part, bool(role.register)
        alike.setdefault(kind, []).append(table.reference(col))
    for (_, flow, _, _), names in alike.items():
        if flow == "power" and len(names) > 1 and request.kind != "voltage":
            layout = found.as_layout(table, {}, request)
            readings = [(f"If it is {n!r}", layout.with_readings(values=[n])) for n in names[:6]]
            raise InputError(
                f"{table.path}: nothing says which of {len(names):,} columns is the reading. Name "
                f"it in {request.key}_columns. Or: {offer(request.key, readings)}"
            )


def _one(table: Table, layout: Layout, key: str, request: Request) -> int | None:
    name = getattr(layout, key)
    return table.columns_named([name], f"{request.key}_layout.{key}")[0] if name else None


def _declared_roles(table: Table, layout: Layout, request: Request) -> Roles:
    """A declared flow is one meter's, in the unit that its header states, if it states one."""
    describe = voltage_role if request.kind == "voltage" else role_of
    keyed = bool(layout.meter or layout.channel or layout.flows)
    roles: Roles = {}
    for key in ("values", *(() if layout.channel else FLOW_KEYS)):
        for col in table.columns_named(getattr(layout, key), f"{request.key}_layout.{key}"):
            role = describe(table.headers[col], request, keyed=keyed)
            if key == "values":
                roles[col] = _as_series(
                    role, table.headers[col] or str(col + 1), request, keyed=keyed
                )
            else:
                part = role.part if key == "voltage" and role.part else str(col + 1)
                part *= key != "voltage" or bool(role.part) or len(layout.voltage) > 1
                roles[col] = replace(role, flow=FLOW_KEYS[key], owner="", part=part)
    return roles


def _chosen(
    table: Table, free: list[int], request: Request, *, keyed: bool
) -> tuple[Roles, list[str]]:
    """The columns that `request.wanted` names, and those of its names that are no columns."""
    wanted = list(dict.fromkeys(request.wanted))
    if not wanted:
        return {}, []
    picked = match_headers(wanted, [table.headers[col] or str(col + 1) for col in free])
    others = [name for name, found in zip(wanted, picked, strict=True) if not found]
    columns = [free[index] for found in picked for index in found]
    if request.kind == "voltage":
        roles = {col: voltage_role(table.headers[col], request, keyed=keyed) for col in columns}
    else:
        roles = described(table, free, request, keyed=keyed)
    if keyed and len(columns) > 1 and request.kind != "voltage":
        return {col: roles[col] for col in columns}, others
    # A column that the user chose is the series, whichever way its header says it flows.
    return {
        col: _as_series(roles[col], table.headers[col] or str(col + 1), request, keyed=keyed)
        for col in columns
    }, others


def _as_series(role: Role, header: str, request: Request, *, keyed: bool) -> Role:
    if request.kind == "voltage":
        return replace(role, flow="voltage")
    if is_reactive(role.unit):
        return role
    owner = role.owner if request.knows(role.owner) else split_meter_unit(header)[0]
    return Role("power", role.unit, "" if keyed else owner, register=role.register)


def _names_several(table: Table, free: list[int], request: Request) -> bool:
    roles = [role_of(table.headers[col], request, keyed=False) for col in free]
    bare = [split_meter_unit(table.headers[col])[0] for col in free]
    owners = {
        role.owner
        for role, stem in zip(roles, bare, strict=True)
        if role.unit and role.flow == "power" and role.owner == stem
    }
    return len(owners - {""}) > 1 or any(request.knows(role.owner) for role in roles)


def unit_above(table: Table) -> str | None:
    """The unit above the header: after or under a label such as "UOM", or as "values in kW"."""
    cells = table.stated(rf".*\b(?:{UNIT_WORDS})\b.*|measurement|quantity|channel|variable")
    for row in table.preamble + table.comments:
        words = r"\b(?:values|data|readings|werte|angaben|waarden|valeurs|valores|valori)\b"
        cells += re.findall(rf"(?i){words}.{{0,30}} (?:in|en|em) (\w+)", " ".join(row)[:500])
    units = [
        (unit, name) for name, unit in map(split_any_unit, cells) if unit and not is_reactive(unit)
    ]
    active = {unit for unit, name in units if not name} or {unit for unit, _ in units}
    return active.pop() if len(active) == 1 else None
