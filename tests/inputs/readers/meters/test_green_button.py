"""What the codes of a ReadingType mean, on hourly readings from midnight in UTC."""

import pytest

from inputs.exports import kw, warnings_of

from ...meters.test_exports import espi

MIDNIGHT = 1692230400
HOURS = [1.5, 2.5]


def kind(values, span_s=3600, step_s=3600, **codes):
    rows = [(MIDNIGHT + step_s * i, span_s, value) for i, value in enumerate(values)]
    return 0, {"uom": 72, "intervalLength": step_s, **codes}, rows


def feed(*kinds):
    return espi(kinds, clock=False)


USAGE = kind([1000, 2000, 3000, 4000], flowDirection=1, accumulationBehaviour=4)


@pytest.mark.parametrize("behaviour", [1, 2, 3, 9])
def test_a_register_is_read_as_its_period_ends(export, behaviour):
    register = kind([10, 2010, 5010, 9010], accumulationBehaviour=behaviour)
    assert kw(export(feed(register)), HOURS) == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        ([kind([7, 7, 2007, 5007], 0, accumulationBehaviour=1)], [2, 3]),
        ([kind([9000, 8000, 11000, 9000], accumulationBehaviour=1, flowDirection=4)], [-1, 3]),
        ([USAGE, kind([50] * 4, accumulationBehaviour=1, flowDirection=19)], [2, 3]),
        ([kind([5e6, 6e6], 0, 86400, accumulationBehaviour=1, flowDirection=1), USAGE], [2, 3]),
        ([kind([9000] * 4, uom=38, flowDirection=1), USAGE], [2, 3]),
        ([kind([9000] * 4, uom=38, dataQualifier=8), kind([5000] * 4, uom=38)], [5, 5]),
        (
            [USAGE, kind([9000] * 4, flowDirection=20), kind([500] * 4, flowDirection=19)],
            [1.5, 2.5],
        ),
        ([USAGE, kind([240] * 4, uom=29), kind([9] * 4, uom=71)], [2, 3]),
        ([kind([1000] * 4, phase=phase) for phase in (128, 64, 32)], [3, 3]),
        ([kind([1000] * 4, phase=phase) for phase in (528, 272)], [2, 2]),
        ([kind([1000] * 4, phase=128), USAGE], [2, 3]),
        ([kind([1000] * 4, flowDirection=8), kind([0, 0, 4000, 0], flowDirection=10)], [1, -3]),
    ],
)
def test_several_kinds_of_reading_make_one_load(export, kinds, expected):
    assert kw(export(feed(*kinds)), HOURS) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("directions", "kvar"),
    [
        ((1,), 1),
        ((2,), 1),
        ((3,), -1),
        ((19,), -1),
        ((13,), -1),
        ((2, 3), -1),
        ((15, 16, 18), 0),
        ((4, 2, 3), 1),
    ],
)
def test_lagging_vars_are_taken_and_leading_ones_given(export, directions, kvar):
    kinds = [kind([1000 * i] * 4, uom=73, flowDirection=d) for i, d in enumerate(directions, 1)]
    assert kw(export(feed(USAGE, *kinds)), 1.5, "reactive") == pytest.approx(kvar)


def test_intervals_that_are_called_a_register_are_read_with_a_warning(export):
    series = export(feed(kind([1000, 3000] * 6, accumulationBehaviour=1)))
    assert kw(series, HOURS) == pytest.approx([3, 1])
    assert "is called a register, but falls" in warnings_of(series)


def test_voltages_by_phase(export):
    volts = [kind([2400 + p] * 4, uom=29, phase=p, powerOfTenMultiplier=-1) for p in (129, 65)]
    series = export(feed(USAGE, *volts), "source")
    assert [channel.part for channel in series.channels] == ["1", "2"]
    assert series.values[0] == pytest.approx([252.9, 246.5])


def test_gas_in_watt_hours_is_left_out_by_its_commodity(export):
    text = feed(USAGE, kind([9000] * 4, commodity=7)).replace("<kind>0</kind>", "")
    assert kw(export(text), HOURS) == pytest.approx([2, 3])
