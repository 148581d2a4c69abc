from pathlib import Path

import pytest

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def reference_data():
    """Third-party feeders and measurements, kept outside the project and read in place."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data folder ../shared/data is absent")
    return REFERENCE_DATA
