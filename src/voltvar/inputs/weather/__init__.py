"""Files of irradiance and temperature."""
