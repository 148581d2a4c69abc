"""Compiled code is read only from places that nobody else can write."""

import os
import stat

import pytest

from voltvar import code_cache

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
as_root = pytest.mark.skipif(getattr(os, "geteuid", lambda: 1)() != 0, reason="gives files away")
OTHER_USER = 4321


@pytest.fixture
def choose(tmp_path, monkeypatch):
    """Names a folder in VOLTVAR_CACHE and returns the one in use, under a shared group's umask."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "usual"))
    before = os.umask(0o002)

    def choose(folder):
        monkeypatch.setenv("VOLTVAR_CACHE", str(folder))
        code_cache.cache_folder.cache_clear()
        return code_cache.cache_folder()

    yield choose
    os.umask(before)
    code_cache.cache_folder.cache_clear()


def test_the_cache_avoids_folders_that_cannot_be_made_or_that_others_can_write(
    tmp_path, monkeypatch, choose
):
    (tmp_path / "file").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = choose(tmp_path / "open")
    assert folder.parent == tmp_path / f"voltvar-cache-{os.getuid()}"
    assert folder.parent.stat().st_mode & 0o077 == 0
    assert not list((tmp_path / "open").iterdir())


def test_new_folders_and_files_are_private_whatever_the_umask(tmp_path, choose, capsys):
    assert choose(tmp_path / "a/b/c") == tmp_path / "a/b/c/compiled"
    code_cache.store("f", "key", b"code")
    assert code_cache.load("f", "key") == b"code"
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o700, 0o600}
    assert not capsys.readouterr().err


@pytest.mark.parametrize("mode", [0o775, 0o757])
@pytest.mark.parametrize("place", ["a", "a/b", "a/b/c", "a/b/c/compiled"])
def test_a_folder_that_others_can_write_or_rename_is_passed_over_with_the_reason(
    tmp_path, choose, capsys, place, mode
):
    choose(tmp_path / "a/b/c")
    (tmp_path / place).chmod(mode)
    assert choose(tmp_path / "a/b/c") == tmp_path / "usual/voltvar/compiled"
    said = capsys.readouterr().err
    assert "VOLTVAR_CACHE" in said and f"{tmp_path / place}: Others can write" in said


def test_a_sticky_folder_may_hold_the_cache_but_not_be_it(tmp_path, choose):
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o1777)
    assert choose(shared / "mine") == shared / "mine/compiled"
    assert choose(shared) == tmp_path / "usual/voltvar/compiled"


def test_a_link_is_as_safe_as_every_folder_on_its_way(tmp_path, choose):
    choose(tmp_path / "disk/cache")
    (tmp_path / "between").mkdir(0o700)
    (tmp_path / "between/second").symlink_to("../disk/cache")
    (tmp_path / "first").symlink_to("between/second")
    assert choose(tmp_path / "first").resolve() == tmp_path / "disk/cache/compiled"
    for place in ("between", "disk"):
        (tmp_path / place).chmod(0o770)
        assert choose(tmp_path / "first") == tmp_path / "usual/voltvar/compiled"
        (tmp_path / place).chmod(0o700)
    (tmp_path / "loop").symlink_to("loop")
    assert choose(tmp_path / "loop") == tmp_path / "usual/voltvar/compiled"


@as_root
@pytest.mark.parametrize("place", ["link", "a", "a/b", "a/b/compiled"])
def test_what_belongs_to_another_user_is_passed_over(tmp_path, choose, capsys, place):
    choose(tmp_path / "a/b")
    (tmp_path / "link").symlink_to("a/b")
    os.lchown(tmp_path / place, OTHER_USER, -1)
    assert choose(tmp_path / "link") == tmp_path / "usual/voltvar/compiled"
    assert "another user" in capsys.readouterr().err


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.chmod(0o664),
        lambda path: path.chmod(0o646),
        lambda path: path.symlink_to(path.rename(path.with_name("elsewhere"))),
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        pytest.param(lambda path: os.chown(path, OTHER_USER, -1), marks=as_root),
    ],
    ids=["group", "world", "link", "cut short", "owner"],
)
def test_a_doubtful_file_is_not_read_but_replaced(tmp_path, choose, spoil):
    folder = choose(tmp_path / "cache")
    code_cache.store("f", "key", b"old")
    spoil(folder / "f-key.code")
    assert code_cache.load("f", "key") is None
    code_cache.store("f", "key", b"new")
    assert code_cache.load("f", "key") == b"new"
