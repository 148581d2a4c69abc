"""Where the loop of inverters and feeder comes to rest, and whether it gets there."""
