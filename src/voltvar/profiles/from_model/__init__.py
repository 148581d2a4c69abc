"""Load, PV and the schedule from the model's own shapes."""
