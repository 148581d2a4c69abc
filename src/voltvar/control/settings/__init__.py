"""Each DER's law and settings, from the scenario, the model and settings files."""
