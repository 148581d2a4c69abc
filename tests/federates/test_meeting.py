"""How the processes of a run find each other."""

from pathlib import Path

from voltvar.federates.runtime.meeting import Launch, Peer


def test_processes_of_one_launcher_look_in_one_place_although_its_start_time_jitters(monkeypatch):
    launchers = iter([Peer(7, 100.00), Peer(7, 100.01), Peer(8, 100.00)])
    monkeypatch.setattr(Launch, "launcher", lambda self: next(launchers))
    first, second, other = (Launch(Path("s.toml"), []).invitation_path() for _ in range(3))
    assert first == second != other
