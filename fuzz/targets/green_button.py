"""Green Button XML. Lines such as "uom 72" or "+entry" stand for its elements.

Changes to bytes nearly always break XML, so an input that does not start as XML is such an outline:
"+name" opens an element, "-" closes the last one, and "name text" is a whole one.
"""

import re
from html import escape
from pathlib import Path

from checks import read_as_series

WORDS = [
    *["\n+entry", "\n+UsagePoint", "\n+ReadingType", "\n+MeterReading", "\n+IntervalBlock", "\n-"],
    *["\n+IntervalReading", "\n+LocalTimeParameters", "\nuom 73", "\nuom 29", "\nuom 38"],
    *["\nflowDirection 4", "\nflowDirection 19", "\naccumulationBehaviour 1", "\nphase 128"],
    *["\npowerOfTenMultiplier 300", "\nduration 0", "\ndataQualifier 8", "\ntou 1", "\nkind 1"],
    *["\nintervalLength 86400", "\ntzOffset 86400", "\ndstStartRule FFFFFFFF", "1e308", "nan"],
]


def parse(data: bytes, folder: Path) -> None:
    read_as_series(data if data.startswith(b"<") else _as_xml(data), folder, "green-button")


def _as_xml(outline: bytes) -> bytes:
    parts, opened = ["<feed>"], ["feed"]
    for line in outline.decode("ascii", "ignore").split("\n"):
        if line == "-" and len(opened) > 1:
            parts.append(f"</{opened.pop()}>")
        elif found := re.fullmatch(r"\+([A-Za-z]+)", line):
            opened.append(found[1])
            parts.append(f"<{found[1]}>")
        elif found := re.fullmatch(r"(self|up|related) ([ -~]*)", line):
            parts.append(f'<link rel="{found[1]}" href="{escape(found[2])}"/>')
        elif found := re.fullmatch(r"([A-Za-z]+) ([ -~]*)", line):
            parts.append(f"<{found[1]}>{escape(found[2])}</{found[1]}>")
    return "".join(parts + [f"</{name}>" for name in reversed(opened)]).encode()
