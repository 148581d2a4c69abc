"""The parts of a result that are known before the first step."""

import json
import math
import platform
from importlib.metadata import version
from pathlib import Path

from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..control.laws import curve_of
from ..disk import write_whole
from ..feeder import Feeder
from ..feeder.elements.ratings import read_lengths
from ..recording import BranchRecord, BusRecord, DerRecord, NetworkRecord, Summary
from ..recording.folder import append_rows
from ..scenario import Scenario, to_toml
from .reality import draw_rows
from .study import Study

_PACKAGES = (
    "voltvar",
    "helics",
    "opendssdirect.py",
    "dss-python",
    "numba",
    "numpy",
    "scipy",
    "cvxpy",
)


def phase_names(feeder: Feeder) -> list[str]:
    """A label for each DER phase, such as pv34.1 or, in delta, pv34.1.2."""
    return [
        feeder.ders[der].name + point.name.removeprefix(point.bus)
        for der, point in zip(feeder.ders.of_phase, feeder.ders.points, strict=True)
    ]


def distances(feeder: Feeder) -> tuple[dict[str, float | None], str]:
    """Each bus's distance along closed branches from the nearest source, and the unit."""
    lengths, unit = read_lengths(feeder.engine)
    index = {bus: i for i, bus in enumerate(feeder.network.buses)}
    links: dict[tuple[int, int], float] = {}
    for branch in feeder.network.branches.values():
        first, *others = (index[bus] for bus in branch.buses if bus in index)
        for other in () if branch.is_open else others:
            length = lengths.get(branch.name, 0) + 1e-12  # a zero would be no link at all
            links[first, other] = min(length, links.get((first, other), math.inf))
    ends = tuple([link[end] for link in links] for end in (0, 1))
    graph = sparse.csr_matrix((list(links.values()), ends), shape=(len(index),) * 2)
    sources = [index[source.buses[0]] for source in feeder.network.sources]
    found = dijkstra(graph, directed=False, indices=sources, min_only=True).round(6).tolist()
    return {bus: x if x < math.inf else None for bus, x in zip(index, found, strict=True)}, unit


def _network(study: Study) -> NetworkRecord:
    feeder, names = study.feeder, phase_names(study.feeder)
    first, (distance, unit) = feeder.ders.first_phase, distances(feeder)
    return NetworkRecord(
        sources=[source.buses[0] for source in feeder.network.sources],
        distance_unit=unit,
        buses={
            name: BusRecord(
                xy=bus.xy,
                distance=distance[name],
                points=[point.name for point in bus.points()],
                base_v=next((round(point.base_v, 3) for point in bus.points()), None),
            )
            for name, bus in feeder.network.buses.items()
        },
        branches=[
            BranchRecord(
                name=branch.name, buses=list(dict.fromkeys(branch.buses)), open=branch.is_open
            )
            for branch in feeder.network.branches.values()
            if len(set(branch.buses)) > 1
        ],
        ders={
            der.name: DerRecord(
                bus=der.bus,
                kva=der.kva,
                p_max_kw=config.limits()[0],
                law=config.law,
                balanced=config.balanced,
                curve=curve_of(config),
                phases={names[j]: feeder.ders.points[j].name for j in range(*first[i : i + 2])},
            )
            for i, (der, config) in enumerate(zip(feeder.ders, study.inverters, strict=True))
        },
    )


def write_scenario(folder: Path, scenario: Scenario) -> None:
    """Write scenario.toml, with the versions of the packages that made the result."""
    versions = {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
    write_whole(folder / "scenario.toml", to_toml(scenario, versions))


def begin_result(folder: Path, study: Study, engine: str) -> Summary:
    """Write scenario.toml and network.json, and return what every summary says of its study.

    A fuller summary starts from it, as in `DesignSummary(**begun.as_json(), designs=3, ...)`.
    """
    write_scenario(folder, study.scenario)
    write_whole(folder / "network.json", json.dumps(_network(study).as_json()))
    if study.world:
        append_rows(folder, "draw", draw_rows(study.world, study.feeder))
    external = "forecast" in study.scenario.federation.external
    uses_forecast = study.needs_gains and engine != "yardstick" and not external
    return Summary(
        name=study.scenario.name,
        engine=engine,
        inverters=len(study.feeder.ders),
        pv_profile=study.profiles.pv.origin,
        load_profile=study.profiles.load.origin,
        date=study.profiles.date.isoformat() if study.profiles.date else None,
        forecast=study.scenario.forecast.model if uses_forecast else None,
        notes=study.notes.texts(),
        warnings=study.notes.texts(warnings=True),
        fingerprint=study.fingerprint(),
    )
