"""Finding a user's own control law or forecast model."""

import importlib
import runpy
from collections.abc import Iterable
from typing import Any

from .errors import InputError, suggest


def load_plugin(name: str, group: str, built_in: Iterable[str], place: str) -> Any:
    """The object named by "file.py:Name", "package.module:Name" or an entry point in `group`."""
    source, colon, attribute = name.rpartition(":")
    try:
        if source.endswith(".py"):
            return runpy.run_path(source)[attribute]
        if colon:
            return getattr(importlib.import_module(source), attribute)
        from importlib.metadata import entry_points

        points = entry_points(group=group)
        if name in points.names:
            return points[name].load()
    except Exception as error:
        raise InputError(
            f"{place}: cannot load '{name}' ({type(error).__name__}: {error}). "
            "Check the path and the name after the colon."
        ) from error
    known = [*built_in, *points.names]
    raise InputError(
        f"{place}: '{name}' is unknown.{suggest(name, known)} "
        f"Use {', '.join(known)}, or your own as file.py:Name."
    )
