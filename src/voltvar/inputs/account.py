"""What became of each of a file's columns, and the declaration that does the same."""

from .declaration import FLOW_KEYS, Layout
from .readings import Channel, ColumnUse, Readings
from .units import ENERGY_UNITS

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


def layout_as_read(readings: Readings, kept: list[Channel]) -> Layout | None:
    """With what the values settled: which columns are registers, repeats or the site's own use."""
    if (layout := readings.layout) is None:
        return None
    used = {source for channel in kept for source in channel.sources}
    channels = [c for c in readings.channels if used & set(c.sources)]
    own = [s for channel in channels if channel.quantity == "consumption" for s in channel.sources]
    keys = {key: [name for name in getattr(layout, key) if name not in own] for key in FLOW_KEYS}
    keys |= {"values": layout.values} if layout.flows and not layout.channel else {}
    for key, names in keys.items():
        keys[key] = [name for name in names if name in used] or names * (key != "values")
    layout = layout.but(**keys | {"consumption": list(dict.fromkeys(own)) or keys["consumption"]})
    counted = [channel.cumulative for channel in channels if channel.unit in ENERGY_UNITS]
    return layout.but(registers=True) if counted and all(counted) else layout


def account_for(readings: Readings, kept: list[Channel]) -> list[ColumnUse]:
    """Each column, and each label of rows. `kept` are the series that the readings became."""
    used = {source for channel in kept for source in channel.sources}
    found: dict[str, ColumnUse] = {name: ColumnUse(name, NOT_USED) for name in readings.headers}
    if layout := readings.layout:
        keys = {"time": layout.time, "end of the interval": layout.end, "readings": layout.values}
        keys |= {"meter": [layout.meter or ""], "what the row holds": [readings.category or ""]}
        keys |= {"unit": [readings.unit_column or ""]}
        found |= {
            name: ColumnUse(name, role) for role, names in keys.items() for name in names if name
        }
        if layout.slots:
            name = " to ".join(layout.slots)
            found[name] = ColumnUse(name, "a column for each interval")
    for channel in readings.channels:
        role = _WORDS.get(channel.quantity, channel.quantity.replace("_", " "))
        role += " register" * bool(channel.cumulative)
        for source in channel.sources or ("",):
            spare = bool(channel.sources) and source not in used
            name = source or (" to ".join(layout.slots) if layout else "")
            found[name] = ColumnUse(name, f"{role} ({NOT_USED})" if spare else role, channel.unit)
    return list(found.values())
