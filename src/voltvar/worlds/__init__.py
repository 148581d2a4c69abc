"""Worlds: seeded draws of how the real feeder differs from its model.

A run's own world and those that a designer imagines come from separate random streams.
"""

from .world import World, imagined_world, real_world

__all__ = ["World", "imagined_world", "real_world"]
