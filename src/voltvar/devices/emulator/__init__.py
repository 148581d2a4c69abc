"""An emulated SunSpec inverter, for tests and for users without hardware."""
