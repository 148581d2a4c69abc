"""Exports from electricity meters."""
