"""Quick looks at a study without control, for `init`, `check` and the report."""
