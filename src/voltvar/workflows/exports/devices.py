"""A file for each DER: in EPRI's common format, or as the points of SunSpec models 705 and 706."""

import csv
import hashlib
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from ...control import InverterConfig
from ...control.settings.epri import epri_rows
from ...devices.sunspec.curve_points import VOLT_VAR, VOLT_WATT, volt_var_points, volt_watt_points
from ...feeder import Feeder
from ...notes import Notes, listed
from ...recording.folder import cell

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


def _nominal_v(feeder: Feeder, der: int) -> float:
    """As on a nameplate: between phases for a three-phase DER."""
    pairs, bus = feeder.ders[der].pairs, feeder.network.buses[feeder.ders[der].bus]
    in_wye = len(pairs) == 3 and pairs[0][1] not in bus.phases
    return round(bus.point(*pairs[0]).base_v * math.sqrt(3 if in_wye else 1), 3)


def _note_caveats(configs: Configs, notes: Notes) -> None:
    acting = [c for c in configs if c and (any(c.curve.q_share) or c.curve.volt_watt)]
    if names := [config.name for config in acting if config.phases > 1 and not config.balanced]:
        notes.change(
            "ders",
            f"In the study, each phase of {listed(names, noun='DER')} acted on its own voltage. A "
            "device acts on their mean: set control.balanced = true to study that.",
        )
    spare = [c.name for c in acting if c.curve.of_spare_vars]
    spare += [c.name for c in acting if c.curve.volt_watt and c.curve.volt_watt.of_available]
    if spare:
        notes.change(
            "ders",
            f"The curves of {listed(spare)} are shares of what is available. "
            "They are written as shares of the rating.",
        )


def epri_files(feeder: Feeder, configs: Configs, notes: Notes) -> Files:
    _note_caveats(configs, notes)
    for der, config, name in exported(feeder, configs):
        yield (
            f"{name}.csv",
            _table(("PARAMETER", "VALUE"), epri_rows(config, _nominal_v(feeder, der))),
        )


def sunspec_files(feeder: Feeder, configs: Configs, notes: Notes) -> Files:
    _note_caveats(configs, notes)
    if names := [c.name for c in configs if c and c.curve.power_factor is not None]:
        notes.change(
            "ders",
            f"{listed(names, noun='DER')}: a constant power factor is set in model 704, which is "
            "not written. Their Volt/Var is off.",
        )
    for _, config, name in exported(feeder, configs):
        curve, models = config.curve, {VOLT_VAR: dict[str, float](), VOLT_WATT: {}}
        if curve.power_factor is None and any(curve.q_share):
            models[VOLT_VAR] = volt_var_points(
                curve.v_pu, curve.q_share, curve.response_s, var_priority=curve.priority == "var"
            )
        if watt := curve.volt_watt:
            models[VOLT_WATT] = volt_watt_points(watt.v_pu, watt.p_share, watt.response_s)
        rows = []
        for model, points in models.items():
            values = {"Ena": int(bool(points))} | {f"Crv.{key}": x for key, x in points.items()}
            rows += [(cell(config.name), model, key, f"{x:.10g}") for key, x in values.items()]
        yield f"{name}.csv", _table(("der", "model", "point", "value"), rows)


def exported(feeder: Feeder, configs: Configs) -> list[tuple[int, InverterConfig, str]]:
    """Each DER that is not left out: its index, its settings and a safe form of its name."""
    stems = safe_names([der.name for der in feeder.ders])
    return [(der, config, stems[der]) for der, config in enumerate(configs) if config]
