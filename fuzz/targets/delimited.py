"""Delimited text: its encoding, delimiter and header, and then its columns as a series."""

from pathlib import Path

from checks import read_as_series

WORDS = [
    *',;\t|"\n#',
    *["sep=;", "time", "time_s", "date", "start", "end", "hour", "duration", "meter", "unit"],
    *["channel", "kWh", "kW", "kvarh", "(V)", "W/m2", "Wh/m2", "GHI", "Import", "Export", "T1"],
    *["Consumption", "Generation", "Net", "register", "Total", "UTC+10", "CET", "Europe/Paris"],
    *["2024-03-31 02:30", "2024-10-27 02:30", "24:00", "1e308", "NaN", "-9999", "latitude"],
]


def parse(data: bytes, folder: Path) -> None:
    read_as_series(data, folder)
