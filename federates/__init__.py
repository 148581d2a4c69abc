"""The HELICS side: one module per role, the keys they share, and their launch."""
