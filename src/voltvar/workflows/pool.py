"""What local processes and a cluster have in common: they run independent jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Job = Callable[..., Any]
Arguments = Sequence[tuple[Any, ...]]
Started = Callable[[int], None]


class Pool(ABC):
    """A job may be run again after a loss, so it must be safe to repeat."""

    @abstractmethod
    def outcomes(
        self, job: Job, arguments: Arguments, started: Started
    ) -> Iterator[tuple[int, Any]]:
        """Each job's place in `arguments` and its result, or what it raised, as each one ends."""

    @abstractmethod
    def close(self) -> None:
        """End the jobs that are left."""

    def run(self, job: Job, arguments: Arguments) -> Iterator[tuple[int, Any]]:
        """The same, but the first failure is raised."""
        for index, outcome in self.outcomes(job, arguments, lambda index: None):
            if isinstance(outcome, BaseException):
                raise outcome
            yield index, outcome
