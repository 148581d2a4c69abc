"""The statistics of a calibration, on plain arrays. Nothing here knows of a feeder."""
