"""A study's profiles, from whatever its scenario names."""

from dataclasses import replace

import numpy as np

from ..errors import collecting, raise_any
from ..feeder import Feeder
from ..inputs.readings import Place, Series
from ..inputs.times.zones import UtcNote
from ..notes import Notes
from ..scenario import Scenario, Site
from .calendar import StudyClock, study_clock
from .clouds import pv_under_clouds
from .from_model.schedule import make_schedule
from .from_model.shapes import from_shapes, pv_from_shapes
from .measured import from_power, from_weather
from .physics import check_daylight, check_load, describe_reading
from .profile import Profile, Profiles, per_kw
from .solar import ClearSky, Sun, find_arrays
from .source import Source, read_file
from .synthetic import Seasons, SyntheticLoads, SyntheticPv
from .voltages import source_voltage

_SAME_PLACE_DEG = 1.0


def make_profiles(
    scenario: Scenario, feeder: Feeder, notes: Notes, *, cover: bool = True
) -> Profiles:
    """Raises one InputError with the problems of all files, which must `cover` the run."""
    files, problems = {}, list[str]()
    for kind in filter(scenario.profiles.is_file, ("load", "pv", "source")):
        with collecting(problems):
            files[kind] = _read(scenario, feeder, kind)
    place = site_of(scenario, files.get("pv"), notes)
    clock = study_clock(scenario, list(files.values()), place, notes)
    sources = {}
    for kind, series in files.items():
        notes += [n for n in series.notes if not (clock.utc_offset_s and isinstance(n, UtcNote))]
        sources[kind] = Source(scenario, f"profiles.{kind}", series, clock, notes, cover).placed()
        describe_reading(sources[kind])
    sun = Sun(place, clock.midnight_s) if place and clock.date else None
    voltage = None
    if "source" in sources:
        with collecting(problems):
            voltage = source_voltage(sources["source"], feeder)

    with collecting(problems):
        load, load_kvar = _load(
            scenario, feeder, sources.pop("load", None), clock=clock, sun=sun, notes=notes
        )
    with collecting(problems):
        pv = _pv(scenario, feeder, sources.get("pv"), clock=clock, sun=sun, notes=notes)
    raise_any(problems)
    factor = scenario.profiles.load_scale
    load = replace(load, scale=load.scale * factor)
    load_kvar = load_kvar and replace(load_kvar, scale=load_kvar.scale * factor)
    schedule = make_schedule(
        scenario, feeder, clock.date, load=load, load_kvar=load_kvar, notes=notes, source=voltage
    )
    return Profiles(load, pv, clock, schedule, load_kvar, voltage)


def _read(scenario: Scenario, feeder: Feeder, kind: str) -> Series:
    elements = feeder.injections.loads if kind == "load" else feeder.ders
    rated_kw = feeder.injections.load_kw if kind == "load" else feeder.ders.kva
    names = [element.name for element in elements] if kind != "source" else []
    return read_file(scenario, f"profiles.{kind}", elements=names, rated_kw=float(rated_kw.sum()))


def site_of(scenario: Scenario, pv: Series | None, notes: Notes) -> Place | None:
    """The scenario's site, or else the weather file's."""
    site, stated = scenario.site, pv.place if pv and pv.is_weather else None
    altitude_m = (
        (stated.altitude_m if stated else 0.0) if site.altitude_m is None else site.altitude_m
    )
    if site.latitude is None or site.longitude is None:
        if stated:
            notes.info(
                "data",
                f"The site is the weather file's: latitude {stated.latitude:g}, "
                f"longitude {stated.longitude:g}.",
            )
        return stated and replace(stated, altitude_m=altitude_m)
    if stated and (
        abs(site.latitude - stated.latitude) > _SAME_PLACE_DEG
        or abs(site.longitude - stated.longitude) > _SAME_PLACE_DEG
    ):
        notes.info(
            "data",
            f"The weather file is from latitude {stated.latitude:g}, longitude "
            f"{stated.longitude:g}, but the sun is taken at the scenario's site.",
        )
    return Place(site.latitude, site.longitude, altitude_m)


def _constant(value: float, count: int) -> Profile:
    shared = np.zeros(count, dtype=np.intp)
    return Profile(lambda t: np.full((len(t), 1), value), shared, np.ones(count), "constant")


def _load(
    scenario: Scenario,
    feeder: Feeder,
    source: Source | None,
    *,
    clock: StudyClock,
    sun: Sun | None,
    notes: Notes,
) -> tuple[Profile, Profile | None]:
    """The loads' kW, and their kvar where a file has it."""
    count, setting = len(feeder.injections.loads), scenario.profiles.load
    if source:
        names = [load.name for load in feeder.injections.loads]
        profiles = from_power(source, names, feeder.injections.load_kw, np.ones(count))
        check_load(source)
        return profiles
    if setting == "feeder":
        return from_shapes(scenario, feeder, clock.date, notes), None
    if not isinstance(setting, str):
        return _constant(setting, count), None
    seasons = Seasons(scenario.seed, clock.date, sun.place.latitude) if sun and clock.date else None
    households = SyntheticLoads(scenario.seed, count, seasons)
    return Profile(households, np.arange(count), np.ones(count), "synthetic"), None


def _pv(
    scenario: Scenario,
    feeder: Feeder,
    source: Source | None,
    *,
    clock: StudyClock,
    sun: Sun | None,
    notes: Notes,
) -> Profile:
    setting = scenario.profiles.pv
    peaks = np.array([der.peak_kw for der in feeder.ders]) / feeder.ders.kva
    if source and source.series.is_weather:
        check_daylight(source, sun)
        return from_weather(source, feeder, sun, peaks)
    if source:
        profile = from_power(source, [der.name for der in feeder.ders], feeder.ders.kva, peaks)[0]
        check_daylight(source, sun)
        dated = source.series.first_day
        return _with_clear_sky(profile, scenario, feeder, sun) if sun and dated else profile
    if setting == "feeder":
        return pv_from_shapes(scenario, feeder, clock.date, notes)
    if not isinstance(setting, str):
        return _constant(setting, len(peaks))
    if sun:
        return pv_under_clouds(scenario, feeder, sun, notes)
    if scenario.site != Site() or any(map(feeder.ders.columns.has, ("tilt", "azimuth"))):
        notes.info(
            "data", "Arrays and clouds are not modelled without site.latitude and site.longitude."
        )
    sky = SyntheticPv(scenario.seed, scenario.profiles.cloud_cover)
    return Profile(sky, np.zeros(len(peaks), dtype=np.intp), peaks, "synthetic", ceiling=1.0)


def _with_clear_sky(profile: Profile, scenario: Scenario, feeder: Feeder, sun: Sun) -> Profile:
    """Measured power's clear sky is that of the array of each series' first DER."""
    arrays = find_arrays(scenario, feeder, sun.place)
    clear, first = ClearSky(sun, arrays), np.unique(profile.column, return_index=True)[1]
    array, factor = arrays.of_der[first], per_kw(profile.scale[first].clip(0))
    return replace(profile, clear_sky=lambda time_s: clear(time_s)[:, array] * factor)
