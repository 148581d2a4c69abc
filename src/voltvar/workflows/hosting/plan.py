"""The placements and strategies of `capacity`, and the tables and summary of its parts."""

import hashlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...control import Curve
from ...control.codes import PRESETS
from ...control.settings.advice import warn_of_unstated_vars
from ...control.settings.resolve import inverter_configs
from ...control.settings.table import read_settings
from ...disk import remove, writing
from ...errors import InputError, collecting, raise_any, suggest
from ...feeder import Feeder
from ...feeder.ders.layout import DerLayout
from ...feeder.ders.table import DerColumns
from ...notes import Notes, listed
from ...optimizer.fixed.hosting import Strategy, sunny_instants
from ...optimizer.fixed.period import Period
from ...optimizer.fixed.rows import GrownPlacement
from ...optimizer.fixed.space import legal_space
from ...optimizer.robust.hosting import hosting_world_count
from ...recording import (
    CAPACITY_TABLES,
    CapacityDistribution,
    CapacitySummary,
    folder as files,
)
from ...scenario import Scenario
from ...simulation.description import begin_result, write_scenario
from ...simulation.screening.sizing import lumped_buses
from ...simulation.study import Study
from ..tuning import setup
from .apart import write_apart

_STEP_S, _MAX_INSTANTS, _MAX_STRATEGIES = 900.0, 2_000_000, 50


class CapacityPlan:
    """The placements and strategies of a study. Making one checks all of the input."""

    def __init__(self, given: Scenario, names: list[str], home: Path) -> None:
        keys, time = given.capacity, given.time
        self.given, self.notes = given, Notes()
        step_s = keys.step or (time.step if time.settled else _STEP_S)
        rule = {"ders.rule": "loads", "ders.sizes_kva": [], "ders.penetration": 1.0}
        scenario = setup.settled(setup.on_curves(given), step_s, self.notes)
        scenario = setup.varied(scenario, rule | {"ders.count": None})
        if scenario.timeline.steps > _MAX_INSTANTS:
            raise given.refusal(
                "capacity.step",
                f"it makes over {_MAX_INSTANTS:,} instants. Lengthen it, or shorten the period.",
            )
        self._own = Feeder(given)
        self._lumped = self._lumped_buses()
        left_out = [*given.ders.except_buses, *self._lumped]
        scenario = setup.varied(scenario, {"ders.except_buses": left_out})
        self._study = study = Study(scenario)  # with PV at every site
        own_configs = inverter_configs(setup.on_curves(given), self._own.ders)
        self.kept = setup.kept_curves(given, self._own, own_configs, self.notes)
        self.inputs = study.input_files()
        # A name in the scenario is a path from its file, and one that is passed from here.
        home, names = (Path(), names) if names else (home, keys.strategies)
        if not 0 < len(names) <= _MAX_STRATEGIES:
            raise given.refusal("capacity.strategies", f"give 1 to {_MAX_STRATEGIES}.")
        self.strategies = self._strategies(list(dict.fromkeys(names)), home)
        if any(strategy.usual is None for strategy in self.strategies):
            warn_of_unstated_vars(given, study.inverters, self.notes)

        period = Period(scenario, study.feeder, study.profiles)
        self.peak_kw = period.peak_load_kw()
        sites = sum(der.origin == "rule" for der in study.feeder.ders)
        if self.peak_kw <= 0 or not sites:
            raise given.refusal(
                "capacity",
                "PV is placed at loads and measured against them, and there are none to use.",
            )
        self._sites = count = max(round(keys.site_share * sites), 1)
        self.placements = [
            setup.varied(scenario, {"ders.count": count, "ders.seed": given.ders.seed + number})
            for number in range(keys.placements if count < sites else 1)
        ]
        self._note_assumptions(period, count == sites)
        digest = hashlib.sha256(repr((study.fingerprint(), self.strategies, self.kept)).encode())
        self.fingerprint = digest.hexdigest()

    def _lumped_buses(self) -> list[str]:
        """Those that the scenario would not keep PV off by itself, and does not ask for."""
        keys = self.given.ders
        left_out = {name.lower() for name in keys.except_buses}
        found = [] if keys.buses else [b for b in lumped_buses(self._own) if b not in left_out]
        if found:
            self.notes.change(
                "ders",
                f"No PV is placed at {listed(found, quoted=True)}, whose load is lumped at the "
                "substation. To place PV there, list the sites in ders.buses.",
            )
        return found

    def _note_assumptions(self, period: Period, everywhere: bool) -> None:
        notes, scenario = self.notes, self._study.scenario
        period.note_unrated(notes)
        if everywhere and scenario.capacity.placements > 1:
            notes.info("design", "Every site has PV, so there is only one placement.")
        if placed := sum(der.origin == "rule" for der in self._own.ders):
            notes.change(
                "design", f"The {placed:,} DER(s) that ders.rule would place are left out."
            )
        if scenario.protection.enabled and not scenario.capacity.trips:
            notes.info(
                "design", "No DER trips. To make the trip thresholds a limit, set capacity.trips."
            )
        if scenario.uncertainty.stated:
            notes.info(
                "design",
                f"A capacity holds on the model, and in {scenario.uncertainty.confidence:.0%} of "
                f"{hosting_world_count(period)} worlds that each placement draws from "
                "[uncertainty]. The figures of levels.csv are those on the model.",
            )
        if not sunny_instants(period).any():
            notes.warn(
                "data",
                "The PV gives nothing in this period, so no limit can bind. Set time.start and "
                "time.duration.",
            )

    def _strategies(self, names: list[str], home: Path) -> list[Strategy]:
        found, problems = [], list[str]()
        for name in names:
            with collecting(problems):
                found.append(self._strategy(name, home))
        raise_any(problems)
        return found

    def _strategy(self, name: str, home: Path) -> Strategy:
        scenario = self._study.scenario
        if name.lower() == "none":
            return Strategy(name, Curve(), {})
        if name.lower() in PRESETS:
            return Strategy(name, PRESETS[name.lower()].curve, {}, preset=name.lower())
        if name.lower() == "tuned":
            setup.groups_of(
                scenario, self._study.feeder, np.ones(len(self._study.inverters), bool), Notes()
            )
            return Strategy(name, None, {})
        path = Path()
        with suppress(OSError, ValueError, RuntimeError):
            path = (home / Path(name).expanduser()).resolve(strict=True)
        if not name or not path.is_absolute():
            known = ["none", "tuned", *PRESETS]
            raise InputError(
                f"no strategy or settings file '{name}'.{suggest(name, known)} "
                f"Use {', '.join(known)}, or the path of a settings table or folder."
            )
        if (script := path / "network.dss").is_file() and str(script) not in scenario.feeder.edits:
            self.notes.change(
                "design",
                f"Only the inverters' settings of {name} are used. To have its network.dss too, "
                "under every strategy, add it to feeder.edits.",
            )
        path = path / "settings.csv" if (path / "settings.csv").is_file() else path
        self.inputs += sorted(path.iterdir()) if path.is_dir() else [path]
        # The file may be for the scenario's own DERs, or for the sites that are drawn from.
        ders = list(
            {der.name.lower(): der for der in self._own.ders + self._study.feeder.ders}.values()
        )
        named = read_settings(
            path,
            [der.name for der in ders],
            Notes(),
            encoding=scenario.files.encoding,
            decimal=scenario.files.decimal,
        )
        layout = DerLayout(ders, DerColumns(None, ders), [], self._own.network.buses)
        configs = inverter_configs(setup.varied(scenario, {"curve.settings": str(path)}), layout)
        curves = {config.name: config.curve for config in configs if config.name in named}
        if len(set(curves.values())) == 1:
            return Strategy(name, next(iter(curves.values())), {})
        usual = legal_space(scenario).template
        if missing := [der.name for der in self._study.feeder.ders if der.name not in curves]:
            self.notes.info(
                "design",
                f"{name} has nothing for {listed(missing, noun='DER')}, which follow curve.preset.",
            )
        return Strategy(name, usual, curves)

    def write(self, folder: Path, parts: dict[tuple[int, int], GrownPlacement]) -> None:
        """Make the tables and the summary from the finished parts."""
        with writing(folder):
            for table in CAPACITY_TABLES:
                remove(folder / f"{table}.csv")
        figures, notes, scenario = {}, self.notes, self._study.scenario
        for number, strategy in enumerate(self.strategies):
            own = [parts[number, placement] for placement in range(len(self.placements))]
            for placement, part in enumerate(own, 1):
                key = {"strategy": strategy.name, "placement": placement}
                exact = {} if part.on_model_kw is None else {"on_model_kw": part.on_model_kw}
                for table, rows in (
                    ("placements", [] if number else part.ders),
                    ("capacity", [part.capacity]),
                    ("levels", part.levels),
                ):
                    columns = *CAPACITY_TABLES[table], *(exact if table == "capacity" else ())
                    cells = [key | exact | row.model_dump() for row in rows]
                    files.append_rows(folder, table, cells, columns)
            figures[strategy.name] = CapacityDistribution.of(own, self.peak_kw)
            if oscillating := sum(part.oscillates for part in own):
                notes.warn(
                    "design",
                    f"Under {strategy.name}, the loop would oscillate at the capacity of "
                    f"{oscillating} placement(s), and not reach these equilibria. Slow its "
                    "response.",
                )
        write_apart(folder, [strategy.name for strategy in self.strategies], parts, notes)
        begun = begin_result(folder, self._study, "capacity")
        begun.fingerprint = self.fingerprint
        begun.notes = (self._study.notes + notes).texts()
        begun.warnings = notes.texts(warnings=True)
        write_scenario(folder, self.given)
        summary = CapacitySummary(
            **begun.as_json(),
            status="complete",
            peak_load_kw=self.peak_kw,
            existing_pv_kw=sum(der.kva for der in self._own.ders if der.origin != "rule"),
            placements=len(self.placements),
            sites=self._sites,
            lumped_buses=self._lumped,
            step_s=scenario.time.step,
            epsilon=scenario.design.epsilon,
            v_min_pu=scenario.limits.v_min_pu,
            v_max_pu=scenario.limits.v_max_pu,
            strategies=figures,
        )
        files.write_summary(folder, summary)
