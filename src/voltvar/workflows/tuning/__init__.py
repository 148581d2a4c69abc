"""What `tune` and `capacity` are made of: their set-up, stages, runs and wording."""
