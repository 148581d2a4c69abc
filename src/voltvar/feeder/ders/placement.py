"""Where the DERs are: adopted from the model, read from a table, or placed by a seeded rule."""

from collections import defaultdict

import numpy as np

from ...errors import raise_any
from ...notes import Notes, listed
from ...scenario import MAX_DERS, Scenario
from ..elements.loads import Load
from ..elements.pv_systems import PvSystem
from ..nodes import Bus
from .der import Der, NameMaker
from .layout import DerLayout
from .table import DerColumns, ders_in_table, open_der_table


def find_ders(
    scenario: Scenario,
    adopted: list[PvSystem],
    buses: dict[str, Bus],
    *,
    loads: list[Load],
    sites: list[str],
    notes: Notes,
) -> DerLayout:
    """All DERs of a study. `sites` names the buses open to the rule: live, and not a source."""
    settings = scenario.ders
    ders = _adopt(scenario, adopted, buses, notes)
    table = open_der_table(scenario, notes) if settings.table else None
    if table:
        ders += ders_in_table(table, buses, scenario.profiles.pv_peak)
    if settings.rule in ("loads", "buses") or (settings.rule == "auto" and not ders):
        ders += _place(scenario, buses, loads, sites, NameMaker([der.name for der in ders]))
    if not 0 < len(ders) <= MAX_DERS:
        raise scenario.refusal(
            "ders",
            f"a study has 1 to {MAX_DERS:,} DERs, not {len(ders):,}. Set ders.rule or ders.count.",
        )
    seen: set[str] = set()
    for der in ders:
        if der.name.lower() in seen:
            raise scenario.refusal("ders", f"two are named '{der.name}'. Rename one.")
        seen.add(der.name.lower())
    return DerLayout(ders, DerColumns(table, ders), adopted, buses)


def _adopt(
    scenario: Scenario, systems: list[PvSystem], buses: dict[str, Bus], notes: Notes
) -> list[Der]:
    ders, make_name = [], NameMaker([])
    reconnected, misrated, problems = [], [], []
    for system in systems:
        bus, kva, panel = buses[system.bus], system.kva, system.panel
        pairs = tuple(pair if pair[0] in bus.phases else pair[::-1] for pair in system.pairs)
        if not all(plus in bus.phases for plus, _ in pairs):
            problems.append(f"{system.name} is on no phase of bus '{bus.name}'. Correct its bus1.")
            continue
        ratio = system.rating_v / bus.point(*pairs[0]).base_v
        if _has_no_return(bus, pairs):
            if len(pairs) == 1:
                problems.append(
                    f"{system.name} is between one phase and ground, but bus '{bus.name}' is "
                    "ungrounded, so its current has no way back. Put it across two phases."
                )
                continue
            pairs = tuple(bus.pairs(tuple(plus for plus, _ in pairs), delta=True))
            reconnected.append(system.name)
        if not 0.8 < ratio < 1.25 and bus.base_v > 1:
            misrated.append(system.name)
        ders.append(
            Der(
                name=make_name(system.name.partition(".")[2]),
                bus=bus.name,
                pairs=pairs,
                kva=kva,
                peak_kw=round(panel.rated * kva, 9),
                p_max_kw=min(panel.most, 1) * kva if panel.most < panel.rated else kva,
                q_inject_kvar=system.q_inject_kvar,
                q_absorb_kvar=system.q_absorb_kvar,
                origin="model",
                dc_kw=round(panel.rated * kva, 9),
                element=system.name,
                own=system.own.rebased(ratio),
            )
        )
    raise_any(scenario.problem("ders.adopt", text) for text in problems)
    if ders:
        notes.info(
            "ders", f"{len(ders)} PVSystem(s) of the model are adopted as DERs under our control."
        )
    if reconnected:
        notes.change(
            "ders",
            f"{listed(reconnected)}: conn=wye has no neutral to return to, so it is taken as "
            "delta.",
        )
    if misrated:
        notes.change(
            "ders",
            f"{listed(misrated)}: kv is over 20 % from the voltage across its terminals. OpenDSS "
            "would scale its power for that, and here it gives its full power.",
        )
    return ders


def _has_no_return(bus: Bus, pairs: tuple[tuple[int, int], ...]) -> bool:
    """Whether these phases, in wye, meet at a point that nothing holds."""
    star = pairs[0][1]
    if star in bus.phases:
        return False
    # A delta grounded at a corner or a centre tap can take one phase to ground.
    return star in bus.loose or (not bus.grounded and (bus.floating or len(pairs) > 2))


def _natural_pairs(bus: Bus, phases: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """Across both legs of a split-phase service, in delta where ungrounded, else in wye."""
    if bus.split_phase or (not bus.grounded and len(phases) < 2):
        phases = bus.phases
    return tuple(bus.pairs(phases, bus.split_phase or not bus.grounded))


def _place(
    scenario: Scenario,
    buses: dict[str, Bus],
    loads: list[Load],
    sites: list[str],
    make_name: NameMaker,
) -> list[Der]:
    settings = scenario.ders
    load_kw: dict[str, float] = defaultdict(float)
    used: dict[str, set[int]] = defaultdict(set)
    for load in loads:
        load_kw[load.bus] += max(load.kw, 0)
        used[load.bus] |= set(load.conductors) & set(buses[load.bus].phases)
    at_loads = settings.rule != "buses"
    excluded = {name.lower() for name in settings.except_buses}
    chosen = [name.lower() for name in settings.buses if name.lower() in buses] or [
        bus for bus in sites if bus not in excluded and (load_kw[bus] > 0 or not at_loads)
    ]
    if not chosen and loads and not {load.bus for load in loads} & set(sites):
        raise scenario.refusal(
            "ders",
            f"every bus with a load, such as '{loads[0].bus}', is the source's own or has a phase "
            'without voltage. Look for an open switch or a fault, or set ders.rule = "buses".',
        )
    rng = np.random.default_rng([settings.seed, 1])
    if settings.count is not None and settings.count < len(chosen):
        chosen = [chosen[i] for i in np.sort(rng.choice(len(chosen), settings.count, False))]
    weights = np.array([load_kw[bus] for bus in chosen])
    if not at_loads or not weights.all():
        weights = np.ones(len(chosen))
    total_kva = settings.penetration * sum(load_kw.values())
    if not settings.sizes_kva and total_kva <= 0:
        raise scenario.refusal("ders", "the feeder has no load. Give ders.sizes_kva.")

    ders = []
    for name, weight in zip(chosen, weights, strict=True):
        bus = buses[name]
        phases = tuple(sorted(used[name])) if at_loads and used[name] else bus.phases
        pairs = _natural_pairs(bus, phases)
        if not pairs:
            continue
        if settings.sizes_kva:
            kva = float(rng.choice(settings.sizes_kva)) * len(pairs) / 3
        else:
            kva = float(total_kva * weight / weights.sum())
        ders.append(
            Der(
                name=make_name(f"pv{name}"),
                bus=name,
                pairs=pairs,
                kva=kva,
                peak_kw=kva * scenario.profiles.pv_peak,
                p_max_kw=kva,
                q_inject_kvar=kva,
                q_absorb_kvar=kva,
                origin="rule",
            )
        )
    return ders
