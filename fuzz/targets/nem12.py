"""NEM12."""

from pathlib import Path

from checks import read_as_series

WORDS = [
    *["\n200,", "\n300,", "\n400,", "\n500,", "\n900", ",N,", ",V,", ",A,", "20240621", "1e308"],
    *["E1", "E2", "B1", "F1", "D1", "N1", "Q1", "K1", "V1", "EA", "kWh", "kVArh", "MWh", "kV"],
    *[",360,", ",720,", ",1440,", ",1,", "NaN"],
]


def parse(data: bytes, folder: Path) -> None:
    read_as_series(data, folder, "nem12")
