import pytest

from voltvar.errors import InputError
from voltvar.inputs import text
from voltvar.inputs.tables.containers import read_table
from voltvar.inputs.text import read_text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_text_in_any_encoding(write, encoding, end):
    path = write(f'name = "Café €"{end}kva = 5{end}\x1a\x00'.encode(encoding))
    assert read_text(path) == 'name = "Café €"\nkva = 5\n'


def test_stray_byte_leaves_the_utf8_around_it(write):
    assert read_text(write(b"Zo\xeb " + "Müller Straße".encode())) == "Zoë Müller Straße"


def test_other_scripts_need_their_code_page(write):
    path = write("name,kva\nСолнце,5\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2.*files\.encoding"):
        read_table(path)
    with pytest.raises(InputError, match="not a text encoding"):
        read_table(path, encoding="klingon")
    assert read_table(path, encoding="cp1251").texts(0) == ["Солнце"]


@pytest.mark.parametrize("read", [read_text, read_table])
def test_files_that_are_not_text(write, tmp_path, monkeypatch, read):
    for content, message in [
        (b" \n", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\3\4", "Excel"),
    ]:
        with pytest.raises(InputError, match=message):
            read(write(content))
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 3)
    with pytest.raises(InputError, match="limit"):
        read(write("a,b\n1,2\n"))
