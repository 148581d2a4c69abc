"""What the report has of `tune`, `capacity`, `calibrate` and worlds, and the sign-off sheet."""
