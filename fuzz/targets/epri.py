"""A DER's settings in EPRI's common format, as far as the inverter that they describe."""

from pathlib import Path

from voltvar.control.codes import DEFAULT_PRESET, PRESETS, TRIPS
from voltvar.control.settings.parameters import changed_curve, changed_trips
from voltvar.control.settings.table import read_settings
from voltvar.notes import Notes

WORDS = [
    *',;\t"\n',
    *["PARAMETER,VALUE\n", "-AS", "-SS", "ENABLED", "DISABLED", "MT_DER_NAME", "CAT_A", "CAT_II"],
    *["QV_MODE_ENABLE", "PV_MODE_ENABLE", "QP_MODE_ENABLE", "CONST_Q_MODE_ENABLE", "CONST_Q"],
    *["CONST_PF_MODE_ENABLE", "CONST_PF", "AP_LIMIT_ENABLE", "AP_LIMIT", "NP_VA_MAX", "NP_P_MAX"],
    *["QV_VREF", "MC_ENABLE", "INJ", "ABS", ",0\n", ",-1\n", ",1e308\n", ",1e-320\n", ",nan\n"],
]


def parse(data: bytes, folder: Path) -> None:
    (folder / "roof.csv").write_bytes(data)
    path = folder if len(data) % 2 else folder / "roof.csv"
    for entry in read_settings(path, ["roof", "barn"], Notes()).values():
        list(changed_curve(PRESETS[DEFAULT_PRESET].curve, entry.changes).problems())
        list(changed_trips(TRIPS["ieee1547-iii"], entry.changes).problems())
