"""The errors that `init` assumes for a user's feeder."""

import pytest
from odd_feeders import model
from workflows.test_init import started


@pytest.mark.parametrize("own", [{}, {"uncertainty.sensing_pu": 0}])
def test_init_gives_each_error_with_its_reason_and_keeps_the_users_own(tmp_path, own):
    _, keys, remarks = started(tmp_path, model(), **own)
    table = keys["uncertainty"]
    assert table["sensing_pu"] == (0 if own else 0.01) and "wrong_phase" not in table
    assert table["source_pu"] == 0.01 and "not measurements" in remarks
    for key, value in table.items():
        assert (f" {key} = {value:g}, " in remarks) == bool(value)
