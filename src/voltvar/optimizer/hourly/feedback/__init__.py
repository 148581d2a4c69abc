"""Allowing for a wrong model: from `[uncertainty]`, and from what meters read."""
