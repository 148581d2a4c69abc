"""What goes over HELICS: raw calls, links and encodings."""

from .core import (
    NOT_A_NUMBER,
    Core,
    ask,
    leave,
    publish,
    quoted,
    subscribe,
    text_of,
    timeouts,
    what_came,
)

__all__ = [
    "NOT_A_NUMBER",
    "Core",
    "ask",
    "leave",
    "publish",
    "quoted",
    "subscribe",
    "text_of",
    "timeouts",
    "what_came",
]
