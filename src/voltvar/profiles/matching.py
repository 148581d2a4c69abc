"""Which of a file's series belongs to which load or DER."""

import unicodedata
from dataclasses import dataclass

from ..errors import InputError, raise_any, suggest
from ..inputs.declaration import offer
from ..inputs.tables import Table
from ..notes import listed
from .source import Source, read_map

_MOST_LISTED = 20
_METER_HEADERS = (
    "meter",
    "meter_id",
    "meter_number",
    "meter_name",
    "series",
    "customer",
    "nmi",
    "id",
)


@dataclass(frozen=True)
class Match:
    """For each element, the series that add up to it. If `shared`, one is the total of all.

    They are its `own` if a name or a table says so.
    """

    series: list[tuple[int, ...]]
    shared: bool = False
    own: bool = False


def match_series(source: Source, columns: list[int], names: list[str]) -> Match:
    """Match elements to some columns of the series. The result counts along `columns`."""
    kind, path, series = source.kind, source.path, source.series
    what = "load" if kind == "load" else "DER"
    labels = [series.names[col] for col in columns]
    headers = [_plain(label, kind) for label in labels]
    position = {header: index for index, header in reversed(list(enumerate(headers)))}
    wanted = [_plain(name, kind) for name in names]
    named: list[tuple[int, ...]] = [
        (position[name],) if name in position else () for name in wanted
    ]
    partly = any(named) and (series.metered or source.scenario.profiles.unmetered != "refuse")
    if not (source.setting("map") or all(named) or partly):
        if len(headers) == 1 or kind in position:
            return Match([(position.get(kind, 0),)] * len(names), shared=True)
        declared = source.setting("layout") and source.setting("layout").values
        if (
            path.is_dir()
            or not any(headers)
            or source.setting("columns")
            or (declared and not series.metered)
        ):
            source.notes.info(
                "data", f"The {len(headers)} series of {path.name} go to the {what}s in turn."
            )
            return Match([(index % len(headers),) for index in range(len(names))])
        if not any(named):
            raise InputError(
                f"{path}: none of its {'meters' if series.metered else 'columns'} "
                f"({listed(labels, 6)}) is named '{kind}' or after a "
                f"{what}, such as '{names[0]}'. Say whose each is in a table named by "
                f"profiles.{kind}_map, or deal them out in turn with "
                f'profiles.{kind}_columns = "*".{_of_one_meter(source, columns)}'
            )

    table = read_map(source.scenario, source.key)
    found = _from_map(source, table, position, wanted, named) if table else named
    used = {index for own in found for index in own}
    spare = [label for index, label in enumerate(labels) if index not in used]
    missing = [name for name, own in zip(names, found, strict=True) if not own]
    _account_for(source, missing, spare, what)
    return Match(found, own=True)


def match_meters(source: Source, meters: list[str], names: list[str]) -> list[tuple[int, ...]]:
    """For each load, the `meters` that are its own, by name or by the table. It may have none."""
    position = {_plain(meter, "load"): index for index, meter in enumerate(meters)}
    wanted = [_plain(name, "load") for name in names]
    found: list[tuple[int, ...]] = [(position[n],) if n in position else () for n in wanted]
    if table := read_map(source.scenario, source.key):
        found = _from_map(source, table, position, wanted, found)
    if not any(found):
        raise InputError(
            f"{source.path}: none of its meters ({listed(meters, 6, quoted=True)}) is named after "
            f"a load, such as '{next(iter(names), '')}'. Say whose each is in a table named by "
            f"{source.key}_map."
        )
    used = {index for own in found for index in own}
    _account_for(source, [], [m for index, m in enumerate(meters) if index not in used], "load")
    return found


def _of_one_meter(source: Source, columns: list[int]) -> str:
    """The readings of a few columns that may be one meter's, and not a series each."""
    series, key = source.series, "generation" if source.kind == "pv" else "imports"
    names = [name for col in columns for name in series.channels[col].sources]
    if not series.layout or series.metered or series.is_weather or not 1 < len(names) <= 6:
        return ""
    if len(set(names)) < len(names) or series.layout.channel:
        return ""
    layout = series.layout.with_readings(values=[])
    options = [(f"If only {name!r} counts", layout.but(**{key: [name]})) for name in names]
    given = [c.name for c in series.columns if c.name in names and c.role.startswith("export")]
    flows = {key: [name for name in names if name not in given], "exports": given}
    options.append(("If they add up", layout.but(**flows)))
    if len(names) == 2 and not given and source.kind == "load":
        options += [
            (f"If {other!r} is the export", layout.but(imports=[one], exports=[other]))
            for one, other in (names, names[::-1])
        ]
    return f" Or they are one meter's. {offer(source.key, options)}"


def _plain(name: str, kind: str) -> str:
    return unicodedata.normalize("NFC", name).lower().removeprefix(f"{kind}.")


def _account_for(source: Source, missing: list[str], spare: list[str], what: str) -> None:
    path, treatment = source.path, source.scenario.profiles.unmetered
    if missing and treatment == "refuse":
        holder = "meter" if source.series.metered or source.setting("map") else "column"
        raise InputError(
            *(
                f"{path}: no {holder} for {what} '{name}'."
                f"{suggest(name, spare[:2000]) or ' Add one.'}"
                for name in missing[:_MOST_LISTED]
            ),
            f"{path}: {len(missing):,} {what}(s) have no series. To run without, set "
            'profiles.unmetered = "follow" or "zero".',
        )
    if missing:
        fate = "are at zero" if treatment == "zero" else "follow the mean shape of the others"
        source.notes.change(
            "data",
            f"{listed(missing, noun=what, quoted=True)} have no series in {path.name} and {fate}.",
        )
    if spare:
        source.notes.change(
            "data",
            f"{len(spare):,} series of {path.name}, {listed(spare, quoted=True)}, belong to no "
            f"{what} and are left out.",
        )


def _from_map(
    source: Source,
    table: Table,
    position: dict[str, int],
    wanted: list[str],
    named: list[tuple[int, ...]],
) -> list[tuple[int, ...]]:
    """The table's pairs. An element that it leaves out keeps a series of its own name."""
    path, kind = table.path, "pv" if source.kind == "pv" else "load"
    source.notes.extend(table.notes)
    owner = "load" if kind == "load" else "der"
    owner_col = table.find(owner, f"{owner}_name", f"{owner}_id", "element", kind, "name")
    meter_col = table.find(*_METER_HEADERS)
    if meter_col is None and owner_col is not None and table.width == 2:
        meter_col = 1 - owner_col
    if meter_col is None or owner_col is None:
        raise InputError(
            f"{path}: the header needs the columns 'meter' and '{owner}', and has "
            f"{listed(table.names, 20, quoted=True) or 'none'}."
        )
    # A spreadsheet drops the zeros at the front of a number.
    unpadded: dict[str, list[int]] = {}
    for header, index in position.items():
        unpadded.setdefault(header.lstrip("0"), []).append(index)
    element = {name: index for index, name in enumerate(wanted)}
    found: list[list[int]] = [[] for _ in wanted]
    problems, absent = list[str](), []
    for row, pair in enumerate(zip(table.texts(meter_col), table.texts(owner_col), strict=True)):
        meter, name = (_plain(cell, kind) for cell in pair)
        fits = [position[meter]] if meter in position else unpadded.get(meter.lstrip("0"), [])
        if not name or not meter:
            continue
        if name not in element and len(problems) < _MOST_LISTED:
            problems.append(
                f"{table.where(row, owner_col)}: the feeder has no {owner} '{pair[1]}'."
                f"{suggest(name, wanted[:2000]) or ' Correct it.'}"
            )
        elif len(fits) != 1:
            absent.append((table.where(row, meter_col), pair[0]))
        elif name in element and fits[0] not in found[element[name]]:
            found[element[name]].append(fits[0])
    if absent and not any(found):
        problems.append(
            f"{absent[0][0]}: {source.path.name} has no series '{absent[0][1]}', nor any other "
            f"that this table names. One that it has is '{next(iter(position))}'."
        )
    raise_any(problems)
    if absent:
        source.notes.change(
            "data",
            f"{absent[0][0]}: '{absent[0][1]}' is not in {source.path.name}. "
            f"{len(absent):,} such row(s) are left out.",
        )
    mapped = [index for own in found for index in own]
    taken = set(mapped)
    if len(taken) < len(mapped):
        source.notes.info(
            "data", f"{path.name} gives some series to several {owner}s, each in full."
        )
    return [
        tuple(own) or tuple(index for index in by_name if index not in taken)
        for own, by_name in zip(found, named, strict=True)
    ]
