"""Reserving ports for a broker and its cores, so that runs side by side never share one."""

import random
import socket
from contextlib import ExitStack

from ...errors import InputError, RunError

HELICS_DEFAULT = 23404
_SLOT = 64
# Below the range from which systems draw the ports of outgoing connections.
_FIRST, _LAST = 10240, 32768


def _listen(address: str, port: int, hold: ExitStack) -> bool:
    try:  # on POSIX it reuses addresses, as ZeroMQ does, so that a run may follow another at once
        hold.enter_context(socket.create_server((address, port)))
    except OSError:
        return False
    return True


def _free(address: str, port: int) -> bool:
    with ExitStack() as briefly:
        return _listen(address, port, briefly)


def require_free(address: str, port: int, place: str) -> None:
    if not _free(address, 0):
        raise InputError(f"{place}: '{address}' is not an address of this machine. Correct it.")
    for wanted in (port, port + 1):
        if not _free(address, wanted):
            raise InputError(
                f"{place}: port {wanted} on {address} is busy, perhaps with another federation's "
                f"broker, and ours needs {port} and {port + 1}. Set federation.port to a free one."
            )


def reserve(address: str, count: int, hold: ExitStack) -> int:
    """The first of `count` free ports in a row. They stay ours until `hold` closes.

    Cores bind their ports later, so the range is cut into slots, each with a guard port. A run
    owns a slot by listening on its guard.
    """
    slots = -(-count // _SLOT)
    total = (_LAST - _FIRST) // (_SLOT + 1)
    guards, blocks = _FIRST, _FIRST + total
    for slot in random.SystemRandom().sample(range(max(total - slots, 0)), k=max(total - slots, 0)):
        first = blocks + slot * _SLOT
        if first <= HELICS_DEFAULT + 600 and first + count >= HELICS_DEFAULT:
            continue  # where other people's brokers and cores go by default
        with ExitStack() as attempt:
            owned = all(_listen(address, guards + slot + i, attempt) for i in range(slots))
            if owned and all(_free(address, port) for port in range(first, first + count)):
                hold.enter_context(attempt.pop_all())
                return first
    raise RunError(f"found no {count} free ports in a row on {address}. Use fewer processes.")
