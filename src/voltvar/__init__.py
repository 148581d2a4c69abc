"""Design and prove inverter Volt/Var control."""
