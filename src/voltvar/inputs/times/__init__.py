"""Dates, clock times and zones in files."""
