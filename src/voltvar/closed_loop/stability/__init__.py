"""Tests of the loop's stability."""
