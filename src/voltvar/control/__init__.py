"""What an inverter does: control laws, limits and protection."""
