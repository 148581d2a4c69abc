"""The source's movement through the day."""

import numpy as np

_PERIODS_S = 3600 * np.array([24.0, 12.0, 7.3, 61.0])
_DRIFT = np.array([1.5, 0.7, 0.3, 0.7])  # in taps
_SLOW_PERIODS_S = 3600 * np.array([24.0, 103.0])


class Wander:
    """A drift with the load upstream, which a tap changer takes back about eight times a day.

    Half of the range is that sawtooth, whose steps are the whole half-width. The other half is a
    slow swing, as from line-drop compensation. It is a function of time alone, so every engine and
    every step length sees the same voltage.
    """

    def __init__(self, half_width_pu: float, rng: np.random.Generator) -> None:
        self.half_width_pu = half_width_pu
        self._phases = rng.random(len(_PERIODS_S))
        self._slow_phases = rng.random(len(_SLOW_PERIODS_S))

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        """The source's movement in pu, at some study times in seconds."""
        time_s = np.asarray(time_s, float)[:, None]
        drift = (np.sin(2 * np.pi * (time_s / _PERIODS_S + self._phases)) * _DRIFT).sum(1)
        swing = np.sin(2 * np.pi * (time_s / _SLOW_PERIODS_S + self._slow_phases)).mean(1)
        return self.half_width_pu * (drift - np.round(drift) + swing / 2)
