"""Readers of the files that users bring: text, tables, time series and OpenDSS scripts."""
