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
    """One or two sentences for the user."""

    subject: Subject
    text: str
    severity: Severity = Severity.INFO


class Notes(list[Note]):
    """Notes in the order in which they were made."""

    @classmethod
    def stored(cls, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> "Notes":
        """Stored sentences as notes again. They keep their order, but have lost their subjects."""
        doubts = cls(Note("run", text, Severity.WARNING) for text in warnings)
        return doubts + (Note("run", text) for text in notes)

    def __add__(self, other: Iterable[Note]) -> "Notes":  # type: ignore[override]
        return Notes([*self, *other])

    def info(self, subject: Subject, text: str) -> None:
        self.append(Note(subject, text))

    def change(self, subject: Subject, text: str) -> None:
        self.append(Note(subject, text, Severity.CHANGE))

    def warn(self, subject: Subject, text: str) -> None:
        self.append(Note(subject, text, Severity.WARNING))

    def ranked(self) -> list[Note]:
        """Each note once: the gravest first, and within a severity a subject's notes together."""
        subjects = list(dict.fromkeys(note.subject for note in self))
        return sorted(dict.fromkeys(self), key=lambda n: (-n.severity, subjects.index(n.subject)))

    def texts(self, *, warnings: bool = False) -> list[str]:
        """The ranked sentences of the `warnings`, or else of all others, as results store them."""
        return [n.text for n in self.ranked() if (n.severity == Severity.WARNING) == warnings]

    def lines(self, *, warning: str = "warning: ", note: str = "note: ") -> list[str]:
        """The ranked sentences, each after the label of its kind. By default the console's."""
        return [
            (warning if n.severity == Severity.WARNING else note) + n.text for n in self.ranked()
        ]


def listed(names: Iterable[object], most: int = 5, *, noun: str = "", quoted: bool = False) -> str:
    """Names as "a, b and c", or as "a, b and 7 more". A repeated name stands once.

    Parameters
    ----------
    names
        What to list.
    most
        How many are named at the most.
    noun
        What they are. It puts their count first, as in "9 DER(s) (a, b and 7 more)".
    quoted
        Put each name in quotes, as suits a user's own text.
    """
    words = [repr(name) if quoted else str(name) for name in dict.fromkeys(names)]
    if (count := len(words)) > most:
        words[most:] = [f"{count - most:,} more"]
    text = f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)
    return f"{count:,} {noun}(s) ({text})" if noun else text
