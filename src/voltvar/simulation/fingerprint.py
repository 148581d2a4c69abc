"""Digests that tell whether a result came from the present settings, files and code."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from ..scenario import Scenario
from ..version import __version__

# The packages that do not bear on a result's numbers, and that a clone keeps outside src/.
_LEFT_OUT = {"analysis", "configs", "federates"}


def digest_of(text: str, files: Iterable[Path]) -> str:
    digest = hashlib.sha256(text.encode())
    for file in files:
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def fingerprint_of(scenario: Scenario, files: Iterable[Path]) -> str:
    return digest_of(code_identity() + scenario.model_dump_json(), files)


@cache
def code_identity() -> str:
    """voltvar's version and a digest of its models, the same from a clone and from a wheel."""
    root = Path(__file__).parents[1]
    files = [f for f in sorted(root.rglob("*.py")) if f.relative_to(root).parts[0] not in _LEFT_OUT]
    return f"voltvar {__version__} ({digest_of('', files)[:12]})"
