"""What a user is told beside a result: notes with a subject and a severity, and lists of names."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Literal, NamedTuple

Subject = Literal["model", "ders", "data", "control", "forecast", "design", "devices", "run"]


class Severity(IntEnum):
    """How much a note should worry its reader."""

    INFO = 0  # how something was read, or what was assumed
    CHANGE = 1  # something in the user's model or data is left out, or is not as they gave it
    WARNING = 2  # a doubt about the result


class Note(NamedTuple):
    """One or two sentences for the user. Make one with `info`, `change` or `warning`."""

    subject: Subject
    text: str
    severity: Severity

    @classmethod
    def info(cls, subject: Subject, text: str) -> "Note":
        return cls(subject, text, Severity.INFO)

    @classmethod
    def change(cls, subject: Subject, text: str) -> "Note":
        return cls(subject, text, Severity.CHANGE)

    @classmethod
    def warning(cls, subject: Subject, text: str) -> "Note":
        return cls(subject, text, Severity.WARNING)


def ranked(notes: Iterable[Note]) -> list[Note]:
    """Each note once: the gravest first, and within a severity those on one subject together."""
    unique = list(dict.fromkeys(notes))
    subjects = list(dict.fromkeys(note.subject for note in unique))
    return sorted(unique, key=lambda note: (-note.severity, subjects.index(note.subject)))


def texts(notes: Iterable[Note], *, warnings: bool = False) -> list[str]:
    """The ranked sentences of the `warnings`, or else of all other notes, as results store them."""
    return [n.text for n in ranked(notes) if (n.severity == Severity.WARNING) == warnings]


def listed(names: Iterable[object], most: int = 5, *, quoted: bool = False) -> str:
    """Names as "a, b and c" or, past `most` of them, as "a, b and 7 more". Each stands once."""
    words = [repr(name) if quoted else str(name) for name in dict.fromkeys(names)]
    if len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
