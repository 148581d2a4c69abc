"""Designs: the hourly gains, and fixed settings."""
