"""The quantiles that decide a limit, against a full sort."""

import numpy as np
import pytest

from voltvar.optimizer.fixed import limits


def test_a_tail_finds_the_quantile_of_each_cell(monkeypatch):
    monkeypatch.setattr(limits, "_CHUNK_VALUES", 100)
    rng = np.random.default_rng(2)
    values, cells = rng.normal(0.96, 0.01, (500, 3)), rng.integers(0, 4, 500) * 24
    tail = limits.Tail(
        limits.Limit("undervoltage", "points", list("abc"), np.full(3, 0.95), -1, 0.1), cells
    )
    for block in np.array_split(values, 17):
        tail.add(block)
    found = tail.outcome()
    for index, cell in enumerate(found.cells):
        own = values[cells == cell]
        decisive = np.sort(own, axis=0)[len(own) // 10]
        assert values[found.instant[index], range(3)].tolist() == decisive.tolist()
        assert found.excess[index] == pytest.approx(0.95 - decisive, abs=1e-7)
        assert found.outside[index].tolist() == (own < 0.95).sum(0).tolist()
