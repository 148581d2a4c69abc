"""The design of fixed settings for a whole study. docs/tune.md describes the method."""
