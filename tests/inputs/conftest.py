import pytest

from voltvar.inputs.series import read_series


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "ders.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "pv.csv").write_text(content, encoding="utf-8")
        return read_series(tmp_path / "pv.csv", **options)

    return read
