"""The steps of `voltvar capacity`."""
