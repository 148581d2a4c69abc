"""Correcting a feeder's model from its meters' power and voltage. See docs/calibrate.md."""
