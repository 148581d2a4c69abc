"""SunSpec Modbus devices: a client for real inverters, and an emulated one."""
