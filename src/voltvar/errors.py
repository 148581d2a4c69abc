"""The two kinds of failure that users see, each as a message without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class VoltVarError(Exception):
    """Base of the errors that voltvar raises on purpose."""


class InputError(VoltVarError):
    """Bad input, found before a run. Each problem names the file, the place and the cure."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(VoltVarError):
    """A run could not go on. The message gives the cause and, where known, the time."""


@contextmanager
def collecting(problems: list[str]) -> Iterator[None]:
    """Add an InputError's problems to a list and go on, so that all are reported together."""
    try:
        yield
    except InputError as error:
        problems += error.problems


def raise_any(problems: Iterable[str]) -> None:
    """Raise one InputError that has each problem once, if there is any."""
    if found := dict.fromkeys(problems):
        raise InputError(*found)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to a misspelt one, or ""."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""


def describe_failure(error: BaseException) -> str:
    """The cause of a failed run, for its summary."""
    if isinstance(error, KeyboardInterrupt):
        return "the run was interrupted."
    return str(error) if isinstance(error, VoltVarError) else f"unexpected {error!r}."


def error_lines(error: VoltVarError, most: int = 50) -> str:
    problems = error.problems if isinstance(error, InputError) else (str(error),)
    lines = [f"error: {problem}" for problem in problems[:most]]
    return "\n".join(lines + [f"and {len(problems) - most} more"] * (len(problems) > most))
