import pytest

from voltvar.inputs.declaration import Layout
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


@pytest.fixture
def export(tmp_path):
    """Reads a text as load, or as the kind given, with a declaration if there is one."""

    def export(text, kind="load", layout=None, **options):
        (tmp_path / "export.csv").write_text(text, encoding="utf-8")
        layout = layout if isinstance(layout, Layout) else Layout(**layout or {})
        key = f"profiles.{kind}"
        return read_series(tmp_path / "export.csv", key=key, layout=layout, **options)

    return export
