"""Synthetic exports of meters and portals, and what a reader makes of them."""

import re
import tomllib

import numpy as np
import pandas as pd

from voltvar.inputs.declaration import Layout

QUARTERS = pd.date_range("2023-08-17 09:00", periods=24, freq="15min")


def lines(form, starts=QUARTERS):
    """`form` is a function of an interval's start, its end and its number."""
    step = starts[1] - starts[0]
    return "".join(form(a, a + step, i) + "\n" for i, a in enumerate(starts))


def kw(series, hours=12.1, quantity="power"):
    """The only series of its quantity at some hours, in kW, as a study would take it."""
    (col,) = series.columns_of(quantity)
    factor = {"W": 1e-3, "kW": 1, "MW": 1e3, "kvar": 1}[series.units[col]]
    time_s = 3600 * np.asarray(hours)
    if series.end_s is None:
        return np.interp(time_s, series.time_s, series.values[:, col]) * factor
    assert series.time_s[0] <= time_s.min() and time_s.max() < series.end_s
    return series.values[np.searchsorted(series.time_s, time_s, "right") - 1, col] * factor


def offered(message):
    """Each declaration in a refusal, by the words above it."""
    found = re.findall(r"^# (.*)\n(\[profiles.*(?:\n.+)*)", str(message), re.MULTILINE)
    tables = {words: tomllib.loads(text)["profiles"].popitem()[1] for words, text in found}
    return {words: Layout(**keys) for words, keys in tables.items()}


def warnings_of(holder):
    return " ".join(holder.notes.texts(warnings=True))
