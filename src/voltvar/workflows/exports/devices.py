"""A file for each DER: in EPRI's common format, or as the points of SunSpec's models."""

import csv
import hashlib
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from ...control import InverterConfig
from ...control.codes import NOMINAL_V, is_in_volts
from ...control.settings.epri import MEAN_TRIP, epri_rows
from ...control.settings.legal import is_reshaped, within_vars, without_cos_phi
from ...feeder import Feeder
from ...notes import Notes, listed
from ...recording.folder import cell
from .sunspec import sunspec_points

# The standard inverter that stands for each DER of a feeder, or None for one that is left out.
Configs = Sequence[InverterConfig | None]
Files = Iterator[tuple[str, str]]  # names and texts
_PLAIN = re.compile(r"(?!(?:con|prn|aux|nul|com\d|lpt\d)$)\w[\w-]{0,63}", re.ASCII | re.IGNORECASE)


def safe_names(names: list[str]) -> list[str]:
    """Names that differ on any file system, and need no quotes. A plain name stays as it is.

    Windows keeps names such as CON for its devices, so those are not plain.
    """
    found, taken = [], set[str]()
    for name in names:
        safe, salt = name, name
        while not _PLAIN.fullmatch(safe) or safe.lower() in taken:
            letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
            stem = re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")[:50] or "der"
            salt = hashlib.sha256(salt.encode(errors="replace")).hexdigest()
            safe = f"{stem}-{salt[:8]}"
        taken.add(safe.lower())
        found.append(safe)
    return found


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _nominal_v(feeder: Feeder, der: int, config: InverterConfig) -> float:
    """As on a nameplate: between phases for a three-phase DER."""
    pairs, bus = feeder.ders[der].pairs, feeder.network.buses[feeder.ders[der].bus]
    in_wye = len(pairs) == 3 and pairs[0][1] not in bus.phases
    nominal_v = bus.point(*pairs[0]).base_v * config.curve.nominal_pu
    return round(nominal_v * math.sqrt(3 if in_wye else 1), 3)


def _note_caveats(configs: Configs, notes: Notes) -> None:
    acting = [c for c in configs if c and (any(c.curve.q_share) or c.curve.volt_watt)]
    if names := [config.name for config in acting if config.phases > 1 and not config.balanced]:
        notes.change(
            "ders",
            f"In the study, each phase of {listed(names, noun='DER')} acted on its own voltage. A "
            "device acts on their mean: set control.balanced = true to study that.",
        )
    spare = [c.name for c in configs if c and c.curve.of_spare_vars]
    spare += [c.name for c in acting if c.curve.volt_watt and c.curve.volt_watt.of_available]
    if spare:
        notes.change(
            "ders",
            f"The curves of {listed(spare)} are shares of what is available. "
            "They are written as shares of the rating.",
        )


def _note_changes(configs: Configs, notes: Notes) -> None:
    """Where a device will not act quite as the study's DER did."""
    reshaped, errors = [], {}
    for config in filter(None, configs):
        standard, error = without_cos_phi(config)
        inject, absorb = (most / config.kva for most in config.limits()[1:])
        if is_reshaped(standard.curve, within_vars(standard.curve, inject, absorb)):
            reshaped.append(config.name)
        if config.curve.cos_phi:
            errors[config.name] = error
    if reshaped:
        notes.warn(
            "ders",
            f"The curves of {listed(reshaped, noun='DER')} are cut to their vars, and are gentler "
            "than in the study, as the grid code allows no narrower slope. To study them as they "
            "are written, run again with these vars in the curve.",
        )
    if errors:
        notes.change(
            "ders",
            f"The format has no cos phi(P), so {listed(errors, noun='DER')} get the nearest "
            f"Watt/Var, whose vars differ by up to {100 * max(errors.values()):.1f} % of the kVA.",
        )


def _note_mean_trip(configs: Configs, notes: Notes, more: str = "") -> None:
    trips = {
        c.name: c.trips.mean_pu / c.curve.nominal_pu
        for c in configs
        if c and c.trips and c.trips.mean_pu
    }
    if trips:
        levels = listed(f"{100 * level:.4g} %" for level in trips.values())
        notes.change(
            "ders",
            f"The format has no trip on the 10 min mean, which {listed(trips, noun='DER')} have at "
            f"{levels} of their nominal voltage. Set it on the devices by other means.{more}",
        )


def epri_files(feeder: Feeder, configs: Configs, notes: Notes) -> Files:
    _note_caveats(configs, notes)
    _note_changes(configs, notes)
    _note_mean_trip(configs, notes, f" The files have it as the label {MEAN_TRIP}.")
    for der, config, name in exported(feeder, configs):
        rows = epri_rows(config, _nominal_v(feeder, der, config))
        yield f"{name}.csv", _table(("PARAMETER", "VALUE"), rows)


def sunspec_files(feeder: Feeder, configs: Configs, notes: Notes) -> Files:
    _note_caveats(configs, notes)
    _note_changes(configs, notes)
    _note_mean_trip(configs, notes)
    if in_volts := [c.name for c in configs if c and is_in_volts(c.curve, c.trips)]:
        notes.info(
            "ders",
            f"The voltages of {listed(in_volts, noun='DER')} are in percent of {NOMINAL_V:g} V "
            "from line to neutral. Check that this is each device's nominal voltage.",
        )
    for _, config, name in exported(feeder, configs):
        rows = [
            (cell(config.name), model, point, f"{value:.12g}")
            for model, points in sunspec_points(config).items()
            for point, value in points.items()
        ]
        yield f"{name}.csv", _table(("der", "model", "point", "value"), rows)


def exported(feeder: Feeder, configs: Configs) -> list[tuple[int, InverterConfig, str]]:
    """Each DER that is not left out: its index, its settings and a safe form of its name."""
    stems = safe_names([der.name for der in feeder.ders])
    return [(der, config, stems[der]) for der, config in enumerate(configs) if config]
