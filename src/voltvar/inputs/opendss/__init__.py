"""OpenDSS scripts, read before the engine sees them."""
