"""The message of the meters, as other people's federates may send it."""

import json
import math
import random

import pytest

from voltvar.optimizer.hourly.feedback.readings import MeterReadings, decode, encode


def test_a_message_comes_back_as_it_was_sent():
    sent = [MeterReadings(0.0, 900.0, {"a.1": 1.0123456789012}), MeterReadings(900.0, 1800.0, {})]
    assert decode(encode(sent)) == sent


def test_one_meters_rubbish_leaves_the_others_readings():
    v_pu = {"A.1": 1, "a.2": None, "a.3": "1.0", "b.1": True, "b.2": 10**400, "b.3": math.inf}
    (read,) = decode(json.dumps({"intervals": [{"start_s": 0, "end_s": 1, "v_pu": v_pu}]}))
    assert read.v_pu.pop("a.1") == 1 and "a.2" not in read.v_pu
    assert len(read.v_pu) == 4 and all(map(math.isnan, read.v_pu.values()))


@pytest.mark.parametrize(
    "text", ["", "1.02", "[" * 100_000, '{"intervals": [{"start_s": 0}]}'], ids=len
)
def test_what_is_no_message_is_refused(text):
    with pytest.raises(ValueError, match=r"^it "):
        decode(text)


def test_any_json_is_read_or_refused():
    rng = random.Random(0)
    values = [None, True, 0, 900, -1.5, math.nan, "x", [], [1], {}, {"a.1": 1.0}, {"a.1": [2]}]
    read = 0
    for _ in range(3000):
        interval = {key: rng.choice(values) for key in ("start_s", "end_s", "v_pu")}
        try:
            (found,) = decode(json.dumps({"intervals": [interval]}))
        except ValueError:
            continue
        read += 1
        assert found.start_s < found.end_s and all(type(v) is float for v in found.v_pu.values())
    assert read
