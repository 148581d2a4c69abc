"""The bridge's logic and `restore`, over a protocol that the test registers."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from support import wait_for

from voltvar.control import config as c
from voltvar.control.settings.resolve import inverter_configs
from voltvar.control.signals import InverterOutput, Measurement
from voltvar.devices.base import DeviceUnreachable, Nameplate, Reading, RemoteDevice
from voltvar.devices.registry import PROTOCOLS
from voltvar.devices.saved import SavedRecord, unfinished
from voltvar.errors import InputError
from voltvar.federates.bridge import take_device
from voltvar.feeder.model import Feeder
from voltvar.scenario.federation import Device
from voltvar.scenario.file import load_scenario
from voltvar.workflows.restore import restore


class MemoryRecord(SavedRecord):
    own_mode: str


class MemoryDevice(RemoteDevice):
    """As a server would, it leaves commands where the inverter finds them, and never waits."""

    inverter = None

    def _connect(self):
        self.saved.write(
            MemoryRecord(
                scenario=self.saved.scenario, protocol="memory", own_mode=self.inverter.mode
            )
        )
        self.inverter.mode, self.taken = "remote", True
        return Nameplate(kva=40, kw=40, kvar_inject=0, kvar_absorb=6, description="in memory")

    def read(self):
        if self.inverter.silent:
            raise DeviceUnreachable("no report.")
        return Reading(v_pu=(), p_kw=30.0, q_kvar=self.inverter.q_kvar, connected=True)

    def write(self, p_limit_kw, q_kvar, connected):
        self.inverter.q_kvar = q_kvar

    def load_curve(self, curve, kva, kw):
        self.inverter.curve = curve, kva

    def close(self):
        if vars(self).pop("taken", False):
            self.restore(self.saved)

    @classmethod
    def restore(cls, saved):
        cls.inverter.mode = saved.read(MemoryRecord).own_mode
        saved.remove()
        return "Restored in memory."


@pytest.fixture
def inverter(monkeypatch):
    state = SimpleNamespace(mode="own", q_kvar=0.0, curve=None, silent=False)
    monkeypatch.setattr(MemoryDevice, "inverter", state)
    monkeypatch.setitem(PROTOCOLS, "memory", f"{__name__}:MemoryDevice")
    return state


def bridged(path, undo, **keys):
    study = load_scenario(path)
    (config,) = [each for each in inverter_configs(study, Feeder(study).ders) if each.name == "pvb"]
    settings = Device(host="nowhere", **keys).model_copy(update={"protocol": "memory"})
    return take_device(path, settings, config, path.parent / "logs", undo)


def step_until(unit, condition):
    output = InverterOutput([c.RUNNING], [0.0] * 3, [0.0] * 3)

    def stepped():
        unit.step(unit.config.start_s, Measurement([30.0], [1.09] * 3), output)
        return condition(output)

    wait_for(stepped, 20)
    return output


def test_the_laws_setpoints_reach_the_device_and_its_power_the_grid(scenario, inverter):
    path = scenario(control__law="droop", protection__enabled=False)
    with ExitStack() as undo:
        unit = bridged(path, undo)
        assert (unit.limits()["kva"], unit.limits()["kvar_absorb"]) == (40, 6)
        output = step_until(unit, lambda given: sum(given.q_kvar) == pytest.approx(-6))
        assert output.p_kw == [10] * 3 and inverter.mode == "remote"
        inverter.silent = True
        step_until(unit, lambda given: given.state == [c.HOLDING])
        inverter.silent = False
        step_until(unit, lambda given: given.state == [c.RUNNING])
    assert inverter.mode == "own" and not unfinished(path, [])


def test_a_device_is_sent_the_curve_and_no_setpoints(scenario, inverter):
    with ExitStack() as undo:
        unit = bridged(scenario(control__law="curve"), undo, mode="curve")
        inverter.curve = None
        step_until(unit, lambda _: inverter.curve)
    assert inverter.curve == (unit.config.curve, 40) and inverter.q_kvar == 0


@pytest.mark.parametrize("by", ["restore", "the next run"])
def test_a_dead_runs_device_is_restored_by_its_own_protocol(scenario, inverter, monkeypatch, by):
    path = scenario(control__law="droop")
    with monkeypatch.context() as dying, ExitStack() as undo:
        dying.setattr(MemoryDevice, "close", lambda _: None)
        bridged(path, undo)
    assert inverter.mode == "remote" and len(unfinished(path, [])) == 1
    if by == "restore":
        assert restore(path) == ["Restored in memory."]
    else:
        with ExitStack() as undo:
            bridged(path, undo)
    assert inverter.mode == "own" and not unfinished(path, [])


def test_a_scaled_device_gets_its_share_of_each_command_and_counts_for_all(scenario, inverter):
    with ExitStack() as undo:
        unit = bridged(
            scenario(control__law="curve", curve__response_time=0, protection__enabled=False),
            undo,
            scale=0.5,
        )
        assert (unit.limits()["kva"], unit.limits()["kvar_absorb"]) == (20, 3)
        output = step_until(unit, lambda given: inverter.q_kvar == pytest.approx(-6))
        assert output.p_kw == [5] * 3
    with ExitStack() as undo:
        unit = bridged(scenario(control__law="curve"), undo, mode="curve", scale=2)
    assert inverter.curve == (unit.config.curve, unit.config.kva / 2) and unit.config.kva > 40


@pytest.mark.parametrize("keys", [{}, {"mode": "curve"}, {"read_only": True}])
def test_a_device_far_larger_than_its_der_is_refused_before_any_write(scenario, keys):
    emulator = pytest.importorskip("voltvar.devices.emulator.server")
    path = scenario(control__law="curve")
    study = load_scenario(path)
    config = inverter_configs(study, Feeder(study).ders)[1]
    with emulator.EmulatedInverter(kva=200, volt_var=True, stored_curves=2) as device:
        device.writes, settings = [], Device(host="127.0.0.1", port=device.port, timeout=5, **keys)
        with (
            pytest.raises(InputError, match=r"over twice the 52 kVA of pvb. Set scale = 0\.2"),
            ExitStack() as undo,
        ):
            take_device(path, settings, config, path.parent / "logs", undo)
        assert device.writes == []
        with ExitStack() as undo:
            scaled = settings.model_copy(update={"scale": 0.26})
            unit = take_device(path, scaled, config, path.parent / "logs", undo)
            assert sum(step_until(unit, lambda _: True).p_kw) <= 52
