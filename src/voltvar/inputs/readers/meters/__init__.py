"""The exports of utilities, meters and inverter portals: a module for each source."""
