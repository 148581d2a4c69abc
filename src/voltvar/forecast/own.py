"""A forecast model that a user wrote."""

from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..feeder.model import Feeder
from .ensemble import checked_members


class OwnModel:
    """Guards a user's forecast model, which is made as Model(load_names, der_names)."""

    def __init__(self, place: str, make: Any, feeder: Feeder) -> None:
        self._sizes = len(feeder.injections.loads), len(feeder.ders)
        try:
            self._model = make(
                [x.name for x in feeder.injections.loads], [x.name for x in feeder.ders]
            )
        except Exception as error:
            raise InputError(
                f"{place}: making it raised {error!r}. It is called as Model(loads, ders)."
            ) from error

    def __call__(
        self, issued_s: float, start_s: float, end_s: float, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            load, pv = self._model(issued_s, start_s, end_s, count, rng)
            return checked_members(load, pv, *self._sizes)
        except Exception as error:
            raise RunError(f"the forecast model failed: {error!r}.") from error
