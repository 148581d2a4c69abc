"""Figures, tables and the HTML report. Reads result folders only."""
