"""Measuring a run and writing its result folder. docs/results.md gives the format."""
