"""What a run's steps take from outside the network: profiles, and the sensors' delay and noise."""

import numpy as np

from .study import Study

_VALUES_AT_ONCE = 50_000


class ProfileWindow:
    """The profiles for a stretch of steps, a row for each `time.profile_step`.

    Attributes
    ----------
    first_step
        The step at which row 0 begins. It may lie before the run's start.
    steps_per_row
        How many steps share a row.
    stop_step
        The first step that the window does not serve. It has that step's row too, as an inverter
        answers for the next step.
    """

    def __init__(self, study: Study) -> None:
        self._study, run = study, study.scenario.timeline
        self.steps_per_row = run.count(study.scenario.time.profile_step)
        self._steps_before = round(run.start_s / run.step_s)
        self.first_step = self.stop_step = 0
        self.cover(0)

    def cover(self, step: int) -> None:
        """Move on, if the window does not serve this step."""
        if step < self.stop_step:
            return
        study, feeder, per_row = self._study, self._study.feeder, self.steps_per_row
        first_row = (self._steps_before + step) // per_row
        count = max(_VALUES_AT_ONCE // (len(feeder.injections.loads) + len(feeder.ders)), 10)
        time_s = np.arange(first_row, first_row + count) * study.scenario.time.profile_step
        self.load = np.ascontiguousarray(study.profiles.load(time_s))
        self.scheduled = study.profiles.scheduled(time_s)
        self.available_kw = np.ascontiguousarray(
            feeder.ders.available_kw(study.profiles.pv(time_s))
        )
        self.first_step = first_row * per_row - self._steps_before
        self.stop_step = self.first_step + count * per_row - 1

    def row(self, step: int) -> int:
        return (step - self.first_step) // self.steps_per_row

    def next_change(self, step: int) -> int:
        """The first later step with other values."""
        return self.first_step + (self.row(step) + 1) * self.steps_per_row


class Sensors:
    """What the DER phases read: an earlier step's voltage, with noise.

    Attributes
    ----------
    recent
        The voltages of step k in row k modulo its length, which is the delay plus one.
    """

    def __init__(self, study: Study) -> None:
        scenario, self._phases = study.scenario, len(study.feeder.ders.phase_kva)
        self.recent = np.zeros((scenario.timeline.count(scenario.control.delay) + 1, self._phases))
        self._noise_pu = scenario.control.noise_pu
        self._rng = np.random.default_rng([scenario.seed, 7])
        self._noise, self._noise_from = np.zeros((0, self._phases)), 0

    def noise(self, step: int) -> np.ndarray:
        """Rows for this step and some that follow, or no rows if there is no noise."""
        if self._noise_pu and step >= self._noise_from + len(self._noise):
            shape = max(_VALUES_AT_ONCE // self._phases, 1), self._phases
            self._noise, self._noise_from = self._noise_pu * self._rng.standard_normal(shape), step
        return self._noise[step - self._noise_from :]

    def read(self, step: int, v_pu: np.ndarray) -> np.ndarray:
        if (length := len(self.recent)) > 1:
            self.recent[step % length] = v_pu
            v_pu = self.recent[max(step + 1 - length, 0) % length].copy()
        return v_pu + self.noise(step)[0] if self._noise_pu else v_pu
