"""A scenario with its feeder, profiles and forecast loaded, and checked against each other."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from ..control import InverterConfig
from ..control.laws import BUILT_IN as BUILT_IN_LAWS
from ..control.settings.advice import range_warnings
from ..control.settings.choice import needs_gains
from ..control.settings.resolve import inverter_configs, law_problems
from ..errors import InputError, collecting, raise_any, suggest
from ..feeder import Feeder, too_large
from ..feeder.ders.der import ROLES
from ..forecast.ensemble import Forecaster
from ..forecast.models import BUILT_IN, PLUGIN_GROUP, make_model
from ..notes import Notes
from ..plugins import plugin_files
from ..profiles.build import make_profiles
from ..profiles.from_model.clipping import note_clipping
from ..profiles.profile import Profiles
from ..scenario import Overrides, Scenario, input_paths, load_leniently
from ..worlds import World, real_world
from . import reality
from .fingerprint import fingerprint_of
from .meters import meter_problems


class Study:
    """Raises one InputError with every problem that it can find.

    Attributes
    ----------
    feeder, profiles, inverters
        What really runs, with the errors of the `world` if there is one.
    forecaster
        The designer's.
    """

    feeder: Feeder
    profiles: Profiles
    inverters: list[InverterConfig]
    forecaster: Forecaster
    notes: Notes

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.needs_gains = scenario, needs_gains(scenario)
        self.world: World | None = None
        self._designer: Study | None = None
        if (known := scenario.for_designer()) is scenario:
            self._load()
        else:
            self._set_apart(known)

    @property
    def designer(self) -> "Study":
        """All that a design may use. It is this study, unless the real feeder is not the model."""
        return self._designer or self

    def _set_apart(self, known: Scenario) -> None:
        """Make the designer's study from what is `known`, and only then the real feeder."""
        scenario, built = self.scenario, self.scenario.without_design_path()
        self._designer = model = Study(known)
        self.forecaster = model.forecaster
        if scenario.feeder.design_path:
            model = Study(built.for_designer())
        self.feeder, self.profiles, self.inverters = model.feeder, model.profiles, model.inverters
        self.notes = Notes(model.notes)
        if scenario.feeder.design_path:
            reality.check_design_model(scenario, self.feeder, self._designer.feeder, self.notes)
        if scenario.uncertainty.world:
            self.world = world = real_world(scenario, model.feeder)
            self.feeder, self.inverters = world.feeder(built), world.inverters(model.inverters)
            self.profiles = world.profiles(model.profiles, self.feeder)
            reality.note_world(scenario, world, self.notes)

    def _load(self) -> None:
        scenario = self.scenario
        problems = list(law_problems(scenario))
        with collecting(problems):
            self.feeder = Feeder(scenario)
            self.notes = self.feeder.notes
            with collecting(problems):
                if not problems:
                    self.inverters = inverter_configs(scenario, self.feeder.ders, self.notes)
                    if scenario.time.settled and self._own_laws():
                        text = "where a law of your own settles is not known. Remove this, or it."
                        problems.append(scenario.problem("time.settled", text))
            problems += self._name_problems()
            reality.note_idle_errors(scenario, self.feeder, self.notes)
            self.profiles = make_profiles(scenario, self.feeder, self.notes)
            if not problems:
                note_clipping(scenario, self.feeder, self.profiles, self.inverters, self.notes)
            model, notes = make_model(scenario, self.feeder, self.profiles)
            self.forecaster = Forecaster(scenario, model)
            if not problems:
                range_warnings(self.inverters, self.notes)
            self.notes += notes if self.needs_gains else []
        raise_any(problems)

    def _name_problems(self) -> Iterator[str]:
        s, feeder = self.scenario, self.feeder

        def unknown(key: str, what: str, names: Iterable[str], known: list[str]) -> Iterator[str]:
            for name in names:
                if (name.lower() if what == "bus" else name) not in known:
                    cure = suggest(name, known) or f" One that exists is '{known[-1]}'."
                    yield s.problem(key, f"there is no {what} {name!r}.{cure}")

        buses, ders = list(feeder.network.buses), [der.name for der in feeder.ders]
        yield from unknown("ders.buses", "bus", s.ders.buses, buses)
        yield from unknown("ders.except_buses", "bus", s.ders.except_buses, buses)
        yield from unknown("limits.except_buses", "bus", s.limits.except_buses, buses)
        yield from unknown("output.buses", "bus", s.output.buses, buses)
        yield from unknown("devices", "DER", s.devices, ders)
        if s.metering:
            yield from meter_problems(s, feeder)
        roles = [*ROLES[1:], *["meters"] * bool(s.metering), *ders]
        yield from unknown("federation.external", "role or DER", s.federation.external, roles)
        for name in set(s.devices) & set(s.federation.external):
            yield s.problem("devices", f"'{name}' is also in federation.external. Choose one.")
        for number, event in enumerate(s.switching, 1):
            for name in event.open + event.close:
                try:
                    feeder.network.switch_name(name)
                except KeyError as error:
                    yield s.problem(f"switching.{number}", error.args[0])
        if self.needs_gains and (text := too_large(feeder)):
            yield s.problem("ders", text)

    def _own_laws(self) -> list[str]:
        return sorted({config.law for config in self.designer.inverters} - {*BUILT_IN_LAWS})

    def input_files(self) -> list[Path]:
        files = list(self.feeder.files)
        files += self.designer.feeder.files if self.scenario.feeder.design_path else []
        for path in input_paths(self.scenario):
            files += sorted(path.iterdir()) if path.is_dir() else [path]
        for law in self._own_laws():
            files += plugin_files(law, "voltvar.laws")
        if self.scenario.forecast.model not in BUILT_IN:
            files += plugin_files(self.scenario.forecast.model, PLUGIN_GROUP)
        return [file for file in files if file.is_file()]

    def fingerprint(self) -> str:
        """Changes with the settings, the content of any input file, or voltvar's own code."""
        return fingerprint_of(self.scenario, self.input_files())


def open_study(path: Path, overrides: Overrides) -> Study:
    """Load a study, or raise one InputError with the problems of its keys and of its files."""
    scenario, problems = load_leniently(path, overrides)
    try:
        study = Study(scenario) if scenario else None
    except InputError as error:
        problems += error.problems
    if problems or study is None:
        raise InputError(*problems)
    return study
