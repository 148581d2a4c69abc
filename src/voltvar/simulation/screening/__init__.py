"""Quick looks at a study without control, from which `init` and `check` advise the user."""
