import os
from pathlib import Path

import pytest
from support import write_scenario

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def reference_data():
    """Third-party feeders and measurements, kept outside the project and read in place."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data folder ../shared/data is absent")
    return REFERENCE_DATA


@pytest.fixture
def scenario(tmp_path):
    """Writes a scenario on the small test feeder, with dotted keys changed, and gives its path."""
    return lambda **changes: write_scenario(tmp_path, **changes)
