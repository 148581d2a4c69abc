"""`voltvar capacity`: how much PV a feeder can host under each strategy."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..analysis.result import Result
from ..control import Curve
from ..control.codes import PRESETS
from ..control.settings.resolve import inverter_configs
from ..control.settings.table import read_settings
from ..disk import remove, write_whole, writing
from ..errors import InputError, collecting, describe_failure, raise_any, suggest
from ..feeder import Feeder
from ..feeder.ders.layout import DerLayout
from ..feeder.ders.table import DerColumns
from ..notes import Notes, listed
from ..optimizer.fixed.hosting import Growth, Strategy
from ..optimizer.fixed.period import Period
from ..optimizer.fixed.rows import GrownPlacement
from ..optimizer.fixed.space import legal_space
from ..recording import (
    CAPACITY_TABLES,
    CapacityDistribution,
    CapacitySummary,
    Summary,
    folder as files,
)
from ..scenario import Overrides, Scenario, as_assignments, load_scenario
from ..simulation.description import begin_result, write_scenario
from ..simulation.direct import Progress
from ..simulation.study import Study
from .jobs import open_pool
from .runs import quiet
from .tuning import setup

_PARTS = "parts"
_STEP_S, _MAX_INSTANTS, _MAX_STRATEGIES = 900.0, 2_000_000, 50


def capacity(
    scenario: str | Path,
    out: str | Path,
    *,
    overrides: Overrides = (),
    strategies: Sequence[str] = (),
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
    announce: Callable[[str], None] = quiet,
) -> Result:
    """Find how much PV the feeder can host, for seeded random placements under each strategy.

    Each placement grows until voltage risk, loading, unbalance or curtailment passes its limit
    over the scenario's period. The scenario's `[capacity]` table sets the placements and limits.
    Called again after an interruption, it does only what is left.

    Parameters
    ----------
    scenario
        The scenario file.
    out
        The result folder: new, empty, or one that this same study was begun in.
    overrides
        Scenario keys to change, as {"capacity.placements": 50} or ["capacity.placements=50"].
    strategies
        Each is "none", "tuned", a preset's name, or the path of a settings file or of a `tune`
        result. The default is `capacity.strategies`.
    overwrite
        Replace an earlier result of another study in `out`. Other files are never replaced.
    jobs
        How many placements are grown at a time. The default is one per core.
    scheduler
        The address of a Dask scheduler to grow them on.
    progress
        Called with the placements done, and the number of them times the strategies.
    announce
        Called with a line of text if earlier work is taken up.

    Returns
    -------
    Result
        Its table "capacity" has each placement's capacity in kW of inverter rating, and the limit
        that binds. Its `summary["strategies"]` has their distribution.

    Raises
    ------
    InputError
        Before any work, for bad input.
    RunError
        If the work fails. What was done stays in `out`, to be taken up again.
    """
    path, folder = Path(scenario), Path(out)
    names = [strategies] if isinstance(strategies, str) else [str(name) for name in strategies]
    plan = _Plan(load_scenario(path, as_assignments(overrides)), names, path.resolve().parent)
    inputs = [path, *plan.inputs]
    with (
        open_pool(jobs, scheduler, inputs) as pool,
        _filling(folder, plan.fingerprint, overwrite, inputs),
    ):
        keys = [(s, p) for p in range(len(plan.placements)) for s in range(len(plan.strategies))]
        parts = {key: part for key in keys if (part := _read_part(folder, key))}
        if parts:
            announce(f"{len(parts):,} of {len(keys):,} are already done.")
        due = [key for key in keys if key not in parts]
        work = [(plan.placements[p], plan.strategies[s], plan.kept, plan.peak_kw) for s, p in due]
        for index, part in pool.run(grow_placement, work):
            write_whole(_part_path(folder, due[index]), part.model_dump_json(exclude_unset=True))
            parts[due[index]] = part
            progress(len(parts), len(keys))
        plan.write(folder, parts)
    if plan.given.output.report:
        from ..analysis.report import write_report

        write_report([folder], None, (), ())
    return Result(folder)


@threadpool_limits.wrap(limits=1)
def grow_placement(
    scenario: Scenario, strategy: Strategy, kept: Mapping[str, Curve], peak_kw: float
) -> GrownPlacement:
    """A job. The scenario's rule places the PV."""
    study = Study(scenario)
    configs, tunable = setup.fleet_with(study.inverters, kept)
    groups = np.where(tunable, 0, -1)
    if strategy.usual is None:
        groups = setup.groups_of(scenario, study.feeder, tunable, Notes())
    period = Period(scenario, study.feeder, study.profiles)
    return Growth(period, configs, groups, strategy, peak_kw).grow()


def _part_path(folder: Path, key: tuple[int, int]) -> Path:
    return folder / _PARTS / f"strategy-{key[0] + 1}-placement-{key[1] + 1}.json"


def _read_part(folder: Path, key: tuple[int, int]) -> GrownPlacement | None:
    with suppress(OSError, ValueError):
        return GrownPlacement.model_validate_json(_part_path(folder, key).read_bytes())
    return None


@contextmanager
def _filling(folder: Path, fingerprint: str, overwrite: bool, inputs: list[Path]) -> Iterator[None]:
    """Claim a folder as other commands do, unless this same study was begun in it."""
    before = Summary()
    with suppress(InputError):
        before = files.read_as(folder, Summary)
    same = before.fingerprint == fingerprint
    if before.engine == "capacity" and not same and not overwrite:
        raise InputError(
            f"{folder}: it is from other settings, files or code. Add --overwrite to start again, "
            "or choose another folder."
        )
    if not same:
        with files.filling(folder, overwrite, inputs):
            pass
    files.write_summary(folder, Summary(engine="capacity", fingerprint=fingerprint))
    try:
        with writing(folder):
            (folder / _PARTS).mkdir(exist_ok=True)
        yield
    except BaseException as error:
        files.mark_failed(folder, f"{describe_failure(error)} Run it again to do what is left.")
        raise


class _Plan:
    """The placements and strategies of a study. Making one checks all of the input."""

    def __init__(self, given: Scenario, names: list[str], home: Path) -> None:
        keys, time = given.capacity, given.time
        self.given, self._notes = given, Notes()
        step_s = keys.step or (time.step if time.settled else _STEP_S)
        rule = {"ders.rule": "loads", "ders.sizes_kva": [], "ders.penetration": 1.0}
        scenario = setup.settled(setup.on_curves(given), step_s, self._notes)
        scenario = setup.varied(scenario, rule | {"ders.count": None})
        if scenario.timeline.steps > _MAX_INSTANTS:
            raise given.refusal(
                "capacity.step",
                f"it makes over {_MAX_INSTANTS:,} instants. Lengthen it, or shorten the period.",
            )
        self._study = study = Study(scenario)  # with PV at every site
        self._own = Feeder(given)
        own_configs = inverter_configs(setup.on_curves(given), self._own.ders)
        self.kept = setup.kept_curves(given, self._own, own_configs, self._notes)
        self.inputs = study.input_files()
        # A name in the scenario is a path from its file, and one that is passed from here.
        home, names = (Path(), names) if names else (home, keys.strategies)
        if not 0 < len(names) <= _MAX_STRATEGIES:
            raise given.refusal("capacity.strategies", f"give 1 to {_MAX_STRATEGIES}.")
        self.strategies = self._strategies(list(dict.fromkeys(names)), home)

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

    def _note_assumptions(self, period: Period, everywhere: bool) -> None:
        notes, scenario = self._notes, self._study.scenario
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
        if not period.available_kw(period.time_s[:: len(period.time_s) // 997 + 1]).any():
            notes.info(
                "data", "The PV gives nothing in this period. Set time.start and time.duration."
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
            return Strategy(name, PRESETS[name.lower()].curve, {})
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
            self._notes.info(
                "design",
                f"{name} has nothing for {listed(missing, noun='DER')}, which follow curve.preset.",
            )
        return Strategy(name, usual, curves)

    def write(self, folder: Path, parts: dict[tuple[int, int], GrownPlacement]) -> None:
        """Make the tables and the summary from the finished parts."""
        with writing(folder):
            for table in CAPACITY_TABLES:
                remove(folder / f"{table}.csv")
        figures, notes, scenario = {}, self._notes, self._study.scenario
        for number, strategy in enumerate(self.strategies):
            own = [parts[number, placement] for placement in range(len(self.placements))]
            for placement, part in enumerate(own, 1):
                key = {"strategy": strategy.name, "placement": placement}
                for table, rows in (
                    ("placements", [] if number else part.ders),
                    ("capacity", [part.capacity]),
                    ("levels", part.levels),
                ):
                    files.append_rows(folder, table, [key | row.model_dump() for row in rows])
            figures[strategy.name] = CapacityDistribution.of(own, self.peak_kw)
            if oscillating := sum(part.oscillates for part in own):
                notes.warn(
                    "design",
                    f"Under {strategy.name}, the loop would oscillate at the capacity of "
                    f"{oscillating} placement(s), and not reach these equilibria. Slow its "
                    "response.",
                )
        if broken := parts[0, 0].broken_before:
            notes.warn(
                "design",
                f"Without added PV or control, the feeder already has {', and '.join(broken)}. "
                "Such a place and hour binds only where PV makes it worse.",
            )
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
            step_s=scenario.time.step,
            epsilon=scenario.design.epsilon,
            v_min_pu=scenario.limits.v_min_pu,
            v_max_pu=scenario.limits.v_max_pu,
            strategies=figures,
        )
        files.write_summary(folder, summary)
