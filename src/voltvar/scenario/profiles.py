"""The keys of load and PV, the files that they come from, and the place where the sun shines."""

import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ..inputs.declaration import Layout, StampsAt as StampsAt, VoltageUnit as VoltageUnit
from .section import Duration, FileName, NameList, PathKind, Period, Positive, Section

PROFILE_WORDS = ("synthetic", "feeder")

LoadUnit = Literal["peak", "pu", "W", "kW", "MW", "Wh", "kWh", "MWh"]
ReaderName = Annotated[str, Field(min_length=1, max_length=40)]


def _readable_day(day: datetime.date) -> datetime.date:
    if not 1900 <= day.year <= 2200:
        raise ValueError("write a date from 1900 to 2200")
    return day


FirstDay = Annotated[datetime.date, AfterValidator(_readable_day)]


class ProfileSettings(Section):
    """What the loads draw and what the PV could give: see [load and PV data](profiles.md)."""

    pv: Annotated[float | str, PathKind.PROFILE] = "synthetic"
    """A file or folder of PV power, energy or weather; `"synthetic"`; `"feeder"` for the output
    that the model gives its own PVSystems; or a constant share of rated kVA."""
    pv_unit: Literal[LoadUnit, "W/m2"] | None = None
    """The unit of the PV file's values. Left out, it is the file's own, or else `"peak"`, which
    scales each series so that its highest value is the DER's peak kW."""
    pv_format: ReaderName | None = None
    """The [reader](file-formats.md#named-readers) of the PV file, or `"table"` to go by its headers
    alone. Left out, the file is recognised."""
    pv_layout: Layout | None = None
    """Which columns of the PV file are what."""
    pv_first_day: FirstDay | None = None
    """The date on which a PV file without dates starts. Left out, a year starts on 1 January, and
    any other such file on `time.date`."""
    pv_step: Period | None = None
    """The time between the rows of a PV file that has no times."""
    pv_stamps: StampsAt | None = None
    """Where in its interval each PV reading is stamped. Left out, the file's layout decides."""
    pv_columns: NameList = []
    """The columns or meters of the PV file to use, or `"*"` for all. Unless they are named after
    the DERs, they go to the DERs in turn."""
    pv_map: FileName = None
    """A table with the columns `meter` and `der`, which says whose each PV series is."""
    pv_peak: Annotated[float, Field(gt=0, le=2)] = 0.9
    """Peak PV as a share of kVA, for DERs that do not state their own. Where PV is made from the
    sun at a site, `site.dc_ac_ratio` sizes the arrays instead."""
    cloud_cover: Annotated[float, Field(ge=0, le=1)] = 0.15
    """The share of time in the shade of a cloud, in synthetic PV. With a site it is the mean over
    many days, which differ."""
    load: Annotated[float | str, PathKind.PROFILE] = "synthetic"
    """A file or folder of load power or meter readings; `"synthetic"`; `"feeder"` for the model's
    load shapes; or a constant multiple of nominal load."""
    load_unit: LoadUnit | None = None
    """The unit of the load file's values. Left out, it is the file's own, or else `"peak"`, which
    scales each series so that its highest value is the load's nominal kW."""
    load_format: ReaderName | None = None
    """The [reader](file-formats.md#named-readers) of the load file, or `"table"` to go by its
    headers alone. Left out, the file is recognised."""
    load_layout: Layout | None = None
    """Which columns of the load file are what."""
    load_first_day: FirstDay | None = None
    """The date on which a load file without dates starts. Left out, a year starts on 1 January, and
    any other such file on `time.date`."""
    load_step: Period | None = None
    """The time between the rows of a load file that has no times."""
    load_stamps: StampsAt | None = None
    """Where in its interval each load reading is stamped. Left out, the file's layout decides."""
    load_columns: NameList = []
    """The columns or meters of the load file to use, or `"*"` for all. Unless they are named after
    the loads, they go to the loads in turn."""
    load_map: FileName = None
    """A table with the columns `meter` and `load`. Meters on one load add up."""
    unmetered: Literal["refuse", "follow", "zero"] = "refuse"
    """What becomes of a load or DER that has no series of its own in a file where others do:
    `"follow"` gives it the mean per-unit shape of those others."""
    load_scale: Annotated[float, Field(ge=0, le=100)] = 1.0
    """Multiplies the load profile."""
    source: FileName = None
    """A file with the [measured voltage of the source](profiles.md#the-sources-voltage)."""
    source_unit: VoltageUnit | None = None
    """The unit of that file's values. Left out, it is the file's own, or the one that fits."""
    source_base_v: Positive | None = None
    """The volts in that file that are 1 pu, such as 120 behind a voltage transformer. Left out, it
    is the source's rating, from line to line or to neutral."""
    source_format: ReaderName | None = None
    """The reader of the source's file. Left out, the file is recognised."""
    source_layout: Layout | None = None
    """Which columns of the source's file are what."""
    source_first_day: FirstDay | None = None
    """The date on which the source's file starts, if it has no dates."""
    source_step: Period | None = None
    """The time between the rows of the source's file, if it has no times."""
    source_stamps: StampsAt | None = None
    """Where in its interval each voltage is stamped. Left out, the file's layout decides."""
    source_columns: NameList = []
    """The columns or the meter to use. Several phases give their mean."""

    def is_file(self, kind: str) -> bool:
        """Whether the profile of "load" or of "pv" comes from a file or a folder."""
        source = getattr(self, kind)
        return isinstance(source, str) and source not in PROFILE_WORDS


class Files(Section):
    """Settles what a [file](file-formats.md) leaves open. Most files need none of these keys."""

    encoding: str | None = None
    """The code page of text that is not Unicode, such as `"cp1251"`. Left out, Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Left out, it is found from the numbers."""
    day_first: bool | None = None
    """Whether `01/02/2024` is in February. Left out, it is found from the dates."""
    timezone: str | None = None
    """The time zone of the study's clock and of stamps without an offset, such as
    `"America/Denver"`. Left out, the clock is that of the files."""
    max_gap: Duration = 3600.0
    """The longest gap in a series that is interpolated."""
    fill_gaps: Duration | None = None
    """The longest gap that is filled with the same hours of the day before. Left out, it is a day
    for weather, and other files have no gaps filled."""
    sheet: NameList = []
    """The sheets to read from Excel workbooks: each workbook's first one in this list. Left out,
    a workbook's only sheet with a table."""


class Site(Section):
    """Where the feeder is, and its PV arrays. With a latitude and longitude, irradiance becomes AC
    power through pvlib, and synthetic profiles follow [the date and place](profiles.md)."""

    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Degrees north. Left out, it is taken from a weather file that states it."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Degrees east, so negative in the Americas. Left out, it is taken from a weather file."""
    altitude_m: Annotated[float, Field(ge=-500, le=9000)] | None = None
    """Metres above the sea, for the clear sky. Left out, it is the weather file's, or 0."""
    tilt: Annotated[float, Field(ge=0, le=90)] = 20.0
    """Degrees from the horizontal, for arrays with no `tilt` in the DER table."""
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """Degrees clockwise from north, for arrays with no `azimuth` in the DER table. Left out, they
    face the equator."""
    dc_ac_ratio: Annotated[float, Field(gt=0, le=3)] = 1.2
    """An array's rated DC kW over its inverter's kVA, for DERs that state neither their own
    `dc_ac_ratio` nor their kW."""
    losses: Annotated[float, Field(ge=0, lt=1)] = 0.14
    """The share of DC power lost to dirt, wiring, mismatch and the like."""
    cloud_speed_m_s: Annotated[float, Field(ge=0.5, le=100)] = 10.0
    """The speed at which synthetic clouds cross the feeder, in m/s."""
    cloud_direction: Annotated[float, Field(ge=0, le=360)] = 270.0
    """Where synthetic clouds come from, in degrees clockwise from north (the model's y axis)."""
    coordinate_unit: Literal["m", "km", "ft", "mi", "degrees"] | None = None
    """The unit of the model's bus coordinates. Left out, it is found from the lines' lengths."""
