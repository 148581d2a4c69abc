"""The `degraded` forecast, which knows the day."""

import numpy as np

from .ensemble import FromProfiles, correlated, instants


class DegradedTruth(FromProfiles):
    """For studies: instants of the realised interval, with a forecast error added.

    The interval's error is drawn once and is hidden. Every member then adds an error of the same
    size, which makes the ensemble calibrated: the truth is as likely as any member.
    """

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        hidden = np.random.default_rng([self._seed, 5, round(start_s * 1000)])
        time_s, members = instants(start_s, end_s, count, rng), []
        for profile, error in self._kinds:
            series = profile.series(time_s)
            miss = correlated(hidden, (1, series.shape[1]), self._correlation)
            spread = correlated(rng, series.shape, self._correlation)
            series = series * np.exp(error * (miss + spread))
            members.append(profile.expand(np.minimum(series, profile.ceiling)))
        return members[0], members[1]
