"""report.html: one file that holds its text, its data and the library that draws them."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import jinja2
import numpy as np
import pandas as pd

from ..disk import write_whole, writing
from ..errors import RunError
from .charts import Chart, Marks, Subplot
from .drawing import save, write_csv
from .wording import Calendar

_TEMPLATES = Path(__file__).parent / "templates"
_MOST_NOTES = 200
Tone = Literal["good", "mixed", "bad", "plain"]


@dataclass(frozen=True)
class TextTable:
    """Text in rows. A cell that is one of `faults` is shown as one."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    numbers: bool = False  # whether the columns after the first are aligned as numbers
    faults: Sequence[str] = ("no",)


Parts = dict[str, list[TextTable | Chart | None]]


@dataclass
class Answer:
    """What a report opens with. `points` maps a short heading to its sentences."""

    verdict: str
    tone: Tone
    points: dict[str, list[str]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)  # what limits the trust in all that follows


@dataclass
class Page:
    """A report. `parts` maps each heading to its tables and charts, but for the empty ones."""

    title: str
    about: str
    answer: Answer
    calendar: Calendar
    headline: pd.DataFrame
    parts: Parts
    notes: Sequence[str] = ()
    versions: dict[str, str] = field(default_factory=dict)
    sheet: str = ""  # the HTML of a sign-off sheet, which can be printed alone


def _array_number(values: Any, arrays: dict[str, int], exact: bool = False) -> int:
    """The place of some values among the page's `arrays`, which holds each once, in base 64."""
    packed = np.asarray(values, "<f8" if exact else "<f4").tobytes()
    text = ("8" if exact else "4") + base64.b64encode(packed).decode()
    return arrays.setdefault(text, len(arrays))


def _plain(thing: Any, arrays: dict[str, int], times: bool = False) -> Any:
    """Charts, or a part of one, for JSON. `times` says that x needs double precision."""
    if isinstance(thing, list | tuple):
        return [_plain(item, arrays, times) for item in thing]
    if not is_dataclass(thing):
        return thing.item() if isinstance(thing, np.generic) else thing
    named = {name: value for name, value in vars(thing).items() if name != "table"}
    if isinstance(thing, Marks):
        named["x"], named["y"] = (
            _array_number(thing.x, arrays, times),
            _array_number(thing.y, arrays),
        )
        named["values"] = None if thing.values is None else _array_number(thing.values, arrays)
    times = thing.x.kind == "time" if isinstance(thing, Subplot) else times
    return {name: _plain(value, arrays, times) for name, value in named.items()}


def _plotly() -> str:
    """plotly.js, from the package's own files. Importing the package would only take time."""
    found = find_spec("plotly")
    if found is None or found.origin is None:
        raise RunError("the report needs plotly. Install it with `pip install plotly`.")
    return (Path(found.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _data(charts: list[Chart], calendar: Calendar) -> str:
    arrays: dict[str, int] = {}
    data = {
        "charts": _plain(charts, arrays),
        "arrays": list(arrays),
        "date": calendar.date and calendar.date.isoformat(),
        "severalDays": calendar.several_days,
    }
    # With no "<" left, no name can end the script element.
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _has_content(item: TextTable | Chart | None) -> bool:
    return item is not None and len(item.panels if isinstance(item, Chart) else item.rows) > 0


def write_page(page: Page, out: Path) -> Path:
    """Write report.html and headline.csv, and each figure as PNG, PDF and CSV."""
    parts = {heading: list(filter(_has_content, items)) for heading, items in page.parts.items()}
    charts = [item for items in parts.values() for item in items if isinstance(item, Chart)]
    with writing(out):
        (out / "figures").mkdir(parents=True, exist_ok=True)
        write_csv(page.headline, out / "headline.csv")
        for chart in charts:
            save(chart, page.calendar, out / "figures")

    source = {file.name: file.read_text(encoding="utf-8") for file in _TEMPLATES.glob("report.*")}
    scripts = [_plotly(), source["report.js"]] if charts else []
    template = jinja2.Template(
        source["report.html"], autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    html = template.render(
        page=page,
        parts={heading: items for heading, items in parts.items() if items},
        most_notes=_MOST_NOTES,
        style=source["report.css"],
        data=_data(charts, page.calendar),
        scripts=scripts,
        allowed=" ".join(map(_digest, scripts)) or "'none'",
    )
    write_whole(out / "report.html", html)
    return out / "report.html"
