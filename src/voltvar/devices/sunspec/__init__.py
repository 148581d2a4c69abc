"""SunSpec Modbus TCP. All but `curve_points` need the `devices` extra."""
