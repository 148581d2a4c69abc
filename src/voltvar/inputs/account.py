"""What became of each of a file's columns."""

from .readings import Channel, Column, Readings

_WORDS = {
    "usage": "consumption",
    "consumption": "own consumption",
    "controlled": "controlled load",
    "reactive": "vars",
    "reactive_export": "leading vars",
    "ghi": "global horizontal irradiance",
    "poa": "irradiance in a plane",
    "beam": "direct normal irradiance",
    "dni": "direct normal irradiance",
    "diffuse": "diffuse irradiance",
    "dhi": "diffuse irradiance",
}
NOT_USED = "not used"


def account_for(readings: Readings, kept: list[Channel]) -> list[Column]:
    """Each column, and each label of rows. `kept` are the series that the readings became."""
    used = {source for channel in kept for source in channel.sources}
    found: dict[str, Column] = {name: Column(name, NOT_USED) for name in readings.headers}
    if layout := readings.layout:
        keys = {"time": layout.time, "end of the interval": layout.end, "readings": layout.values}
        keys |= {"meter": [layout.meter or ""], "what the row holds": [readings.category or ""]}
        keys |= {"unit": [readings.unit_column or ""]}
        found |= {
            name: Column(name, role) for role, names in keys.items() for name in names if name
        }
        if layout.slots:
            name = " to ".join(layout.slots)
            found[name] = Column(name, "a column for each interval")
    for channel in readings.channels:
        role = _WORDS.get(channel.quantity, channel.quantity.replace("_", " "))
        role += " register" * bool(channel.cumulative)
        for source in channel.sources or ("",):
            spare = bool(channel.sources) and source not in used
            name = source or (" to ".join(layout.slots) if layout else "")
            found[name] = Column(name, f"{role} ({NOT_USED})" if spare else role, channel.unit)
    return list(found.values())
