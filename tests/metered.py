"""Synthetic meter readings of a feeder that differs from its model, made in plain OpenDSS."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import tomli_w
from dss import DSS, DSSException

START = pd.Timestamp("2024-03-04")


def street():
    """A cable of six spans, each of two lines, with two houses at each joint and a shop."""
    lines = [
        "New Circuit.street basekv=11 pu=1.02 mvasc3=100 mvasc1=100",
        "New Transformer.supply buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.4] kvas=[250 250]",
        "~ xhl=4 %loadloss=1.2",
        "New LineCode.main nphases=3 units=km r1=0.45 x1=0.08 r0=1.5 x0=0.1 c1=0 c0=0",
        "New Line.spare bus1=b3 bus2=plot linecode=main length=30 units=m",
        "New Load.shop bus1=b4 kv=0.4 kw=6 pf=0.9 vminpu=0.7 vmaxpu=1.3",
    ]
    for n in range(1, 7):
        lines += [
            f"New Line.a{n} bus1=b{n - 1} bus2=m{n} linecode=main length=30 units=m",
            f"New Line.b{n} bus1=m{n} bus2=b{n} linecode=main length=20 units=m",
        ]
    for n in range(12):
        lines.append(
            f"New Load.h{n} bus1=b{n // 2 + 1}.{n % 3 + 1} phases=1 kv=0.23 kw=3 pf=0.95 "
            "vminpu=0.7 vmaxpu=1.3"
        )
    return "\n".join([*lines, "Set VoltageBases=[11 0.4]", "CalcVoltageBases", ""])


def rural():
    """Overhead lines by geometry and by spacing, a regulator, and split-phase services."""
    lines = [
        "New Circuit.rural bus1=p0 basekv=12.47 pu=1.02 mvasc3=80 mvasc1=80",
        "New WireData.w rac=1.1 runits=mi gmrac=0.005 gmrunits=ft diam=0.4 radunits=in",
        "New LineGeometry.g nconds=4 nphases=3 reduce=y cond=1 wire=w x=-4 h=28 units=ft",
        "~ cond=2 wire=w x=-1 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24",
        "New LineSpacing.s nconds=4 nphases=3 x=[-4 -1 3 0] h=[28 28 28 24] units=ft",
        "New Line.one bus1=p0 bus2=p1 geometry=g length=2 units=mi normamps=123",
        "New Line.two bus1=p1 bus2=p2 spacing=s wires=[w w w w] length=4 units=mi",
        "New Transformer.reg buses=[p2 r2] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01",
        "~ %loadloss=0.001",
        "New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60",
        "New Line.three bus1=r2 bus2=p3 geometry=g length=4 units=mi normamps=123",
        "New LineCode.triplex nphases=2 units=kft",
        "~ rmatrix=[0.4 | 0.12 0.4] xmatrix=[0.1 | 0.06 0.1]",
    ]
    for n in range(9):
        pole, phase = f"p{n // 3 + 1}", n % 3 + 1
        lines += [
            f"New Load.farm{n} bus1={pole}.{phase} phases=1 kv=7.2 kw=80 pf=0.95 vminpu=0.7",
            f"New Transformer.t{n} phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[25 25 25]",
            f"~ buses=[{pole}.{phase} x{n}.1.0 x{n}.0.2] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
        ]
        for house in (f"h{n}a", f"h{n}b"):
            lines += [
                f"New Line.{house} bus1=x{n}.1.2 bus2={house}.1.2 linecode=triplex length=0.08",
                f"New Load.{house} bus1={house}.1.2 phases=2 kv=0.208 kw=6 pf=0.95 vminpu=0.7",
            ]
    ending = ["BatchEdit Load..* vmaxpu=1.3", "Set VoltageBases=[12.47 0.208]", "CalcVoltageBases"]
    return "\n".join([*lines, *ending, ""])


def regulated():
    """A regulator in each phase, and then five poles with a load on each phase."""
    lines = [
        "New Circuit.regulated bus1=p0 basekv=12.47 pu=1.02 mvasc3=80 mvasc1=80",
        "New LineCode.w nphases=3 units=km r1=0.4 x1=0.4 r0=0.7 x0=1.3 c1=0 c0=0",
        "New Line.head bus1=p0 bus2=p1 linecode=w length=3 units=km",
    ]
    for n in (1, 2, 3):
        lines += [
            f"New Transformer.v{n} phases=1 buses=[p1.{n} b0.{n}] kvs=[7.2 7.2] kvas=[2000 2000]",
            "~ xhl=0.01 %loadloss=0.001",
            f"New RegControl.v{n} transformer=v{n} winding=2 vreg=123 band=1 ptratio=60",
        ]
    lines += [
        f"New Line.l{n} bus1=b{n} bus2=b{n + 1} linecode=w length=1 units=km" for n in range(4)
    ]
    lines += [
        f"New Load.h{n} bus1=b{n // 3}.{n % 3 + 1} phases=1 kv=7.2 kw=100 pf=0.95"
        for n in range(15)
    ]
    ending = ["BatchEdit Load..* vminpu=0.7 vmaxpu=1.3", "Set VoltageBases=[12.47]"]
    return "\n".join([*lines, *ending, "CalcVoltageBases", ""])


def truth_of(folder, model, seed=0):
    """Write a model, and give the real feeder that is the same so far."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.dss").write_text(model)
    return Truth(folder / "model.dss", seed)


def households(rng, count, days, per_day):
    """Multiples of nominal load, by step and load: a daily rhythm, and appliances at random."""
    hour = (np.arange(days * per_day)[:, None] * 24 / per_day + rng.normal(0, 1, count)) % 24
    rhythm = 0.2 + 0.25 * np.exp(-((hour - 7.5) ** 2) / 3) + 0.5 * np.exp(-((hour - 19) ** 2) / 8)
    load = rhythm * rng.uniform(0.5, 1.2, (days, count)).repeat(per_day, 0)
    for step, column in np.argwhere(rng.random(load.shape) < rhythm * 14 / per_day):
        load[step : step + rng.integers(1, per_day // 16 + 2), column] += rng.uniform(0.4, 2)
    return load


def wandering(rng, steps, per_day, half_width_pu):
    """A drift that a tap changer upstream takes back in steps, and a daily swing."""
    drift = np.cumsum(rng.normal(0, 2 / per_day**0.5, steps))
    swing = np.sin(2 * np.pi * (np.arange(steps) / per_day + rng.random()))
    return half_width_pu * (drift - np.round(drift) + swing / 2)


@dataclass
class Truth:
    """The real feeder. Change it, `record` it, and `write` what a utility would have."""

    master: object
    seed: int = 0
    phases: dict = field(default_factory=dict)  # each single-phase customer's true conductor
    moved: set = field(default_factory=set)
    lengths: dict = field(default_factory=dict)  # each line's true length over the model's

    def __post_init__(self):
        self.rng, self.dss = np.random.default_rng(self.seed), DSS.NewContext()
        self.dss.AllowChangeDir = self.dss.AllowEditor = False
        self.circuit = self.dss.ActiveCircuit
        self.run(f'Redirect "{self.master}"', "Set maxiterations=100 maxcontroliter=100", "Solve")
        self.loads = [load.Name for load in self.circuit.Loads]

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command = command
        return self

    def move(self, share, kind="load"):
        """Put a share of the single-phase loads or transformers at three-phase buses elsewhere."""
        places = {}
        regulators = {f"transformer.{own.Transformer.lower()}" for own in self.circuit.RegControls}
        for unit in self.circuit.Loads if kind == "load" else self.circuit.Transformers:
            name, element = f"{kind}.{unit.Name}", self.circuit.ActiveCktElement
            bus, (phase, other, *_) = element.BusNames[0].partition(".")[0], element.NodeOrder
            if element.NumPhases == 1 and not other and name not in regulators:
                self.circuit.SetActiveBus(bus)
                if {1, 2, 3} <= set(self.circuit.ActiveBus.Nodes):
                    places[name], self.phases[name] = bus, int(phase)
        for name in self.rng.choice(list(places), round(share * len(places)), replace=False):
            self.phases[name] = (self.phases[name] + self.rng.integers(2)) % 3 + 1
            key = "bus1" if kind == "load" else "wdg=1 bus"
            self.run(f"Edit {name} {key}={places[name]}.{self.phases[name]}")
            self.moved.add(str(name))
        return self

    def stretch(self, each, common=0.0):
        """Change every line's length by up to a share, and all by `common`."""
        for line in self.circuit.Lines:
            if not line.IsSwitch:
                factor = (1 + common) * (1 + self.rng.uniform(-each, each))
                line.Length, self.lengths[f"line.{line.Name}"] = line.Length * factor, factor
        return self

    def record(self, days=14, *, fine_min=10, load=None, pv=None, wander_pu=0.01, offset_pu=0.005):
        """Half-hourly means of finer steps: `kw`, `kvar`, `volts`, `pu` and `source_pu`.

        `load` has multipliers by step and load, and `pv` a shape for each PVSystem, by name.
        """
        per_day, circuit = 1440 // fine_min, self.circuit
        steps = days * per_day
        load = households(self.rng, len(self.loads), days, per_day) if load is None else load
        circuit.Vsources.First  # noqa: B018
        source_pu = circuit.Vsources.pu + offset_pu + wandering(self.rng, steps, per_day, wander_pu)
        shapes = {f"load.{name}": load[:, i] for i, name in enumerate(self.loads)}
        shapes |= {f"pvsystem.{name}": shape for name, shape in (pv or {}).items()}
        for number, (name, shape) in enumerate({**shapes, "vsource.source": source_pu}.items()):
            self.run(f"New LoadShape.true{number} npts={steps} minterval={fine_min}")
            circuit.LoadShapes.Name = f"true{number}"
            circuit.LoadShapes.Pmult = np.ascontiguousarray(shape)
            self.run(f"Edit {name} yearly=true{number}")
        self.run("BatchEdit Monitor..* enabled=no", "BatchEdit EnergyMeter..* enabled=no", "Solve")
        self.run(f"Set mode=yearly number=1 stepsize={fine_min}m hour=0 sec=0 tolerance=1e-6")
        across, base_v = self._terminals()
        kva, volts = np.zeros((steps, len(self.loads)), complex), np.zeros((steps, len(self.loads)))
        for step in range(steps):
            try:
                circuit.Solution.Solve()
            except DSSException:  # the controls hunt: keep where they got to
                self.run("Set controlmode=static")
                circuit.Solution.SolveNoControl()
            assert circuit.Solution.Converged
            nodes = np.r_[0, np.asarray(circuit.YNodeVarray).view(complex)]
            volts[step] = np.abs(nodes[across[..., 0]] - nodes[across[..., 1]]).mean(1)
            kva[step] = [complex(*circuit.ActiveCktElement.TotalPowers) for _ in circuit.Loads]
        times = pd.date_range(START, periods=days * 48, freq="30min", name="time")

        def means(values, columns=self.loads):
            return pd.DataFrame(
                values.reshape(len(times), -1, len(columns)).mean(1), times, columns
            )

        self.kw, self.kvar, self.volts = means(kva.real), means(kva.imag), means(volts)
        self.pu, self.source_pu = self.volts / base_v, means(source_pu, ["pu"]).pu
        self.base_v, self.means, self.load = base_v, means, load
        return self

    def _terminals(self):
        """Six pairs of nodes for each load, whose mean voltage its meter reads, and its base."""
        across, base_v = [], []
        for load in self.circuit.Loads:
            element = self.circuit.ActiveCktElement
            nodes, count = list(element.NodeRef), element.NumPhases
            self.circuit.SetActiveBus(element.BusNames[0].partition(".")[0])
            bus_v = 1000 * self.circuit.ActiveBus.kVBase
            if count == 2 and bus_v < 130:  # a split-phase service is read across both legs
                pairs, bus_v = [nodes[:2]], 2 * bus_v
            elif load.IsDelta:
                pairs = [(nodes[i], nodes[(i + 1) % len(nodes)]) for i in range(count)]
                bus_v *= 3**0.5
            else:
                pairs = [(nodes[i], nodes[-1]) for i in range(count)]
            across.append(pairs * (6 // len(pairs)))
            base_v.append(bus_v)
        return np.array(across), np.array(base_v)

    def readings(self, error_pu=0.002, bias_pu=0.0):
        """The meters' volts, with noise and each with a steady error, as standard deviations."""
        errors = self.rng.normal(0, error_pu, self.volts.shape)
        return self.volts + (errors + self.rng.normal(0, bias_pu, len(self.loads))) * self.base_v

    def wrong_phases(self, result):
        """The customers whose phase a calibration has wrong."""
        rows = result.table("phases")
        found = dict(
            zip(rows.moves_with.where(rows.moves_with != "", rows.element), rows.phase, strict=True)
        )
        return [name for name, phase in self.phases.items() if found[name] != "ABC"[phase - 1]]

    def coverage(self, result):
        """The shares of the lines and of the intervals that lie within its `[uncertainty]`."""
        left, factors = (
            result.summary["uncertainty"],
            result.table("impedances").set_index("element"),
        )
        errors = np.array([true / factors.factor[name] - 1 for name, true in self.lengths.items()])
        off_pu = result.table("source_estimate").v_pu.to_numpy() - self.source_pu.to_numpy()
        source_pu = left.get("source_pu", np.nan) + left.get("source_wander_pu", np.nan)
        return np.mean(np.abs(errors) <= left["impedance"]), np.mean(np.abs(off_pu) <= source_pu)

    def write(self, folder, volts=None, kw=None, unit="V", **tables):
        """The files and a scenario on the model, with further keys by table. Gives its path."""
        folder.mkdir(parents=True, exist_ok=True)
        kw, volts = self.kw if kw is None else kw, self.readings() if volts is None else volts
        (kw / 2).add_suffix(" (kWh)").to_csv(folder / "power.csv", float_format="%.5f")
        volts.add_suffix(f" ({unit})").to_csv(folder / "voltage.csv", float_format="%.6g")
        settings = {
            "feeder": {"path": str(self.master)},
            "ders": {"count": 1},
            "profiles": {"load": "power.csv", "load_stamps": "start"},
            "measurements": {"voltage": "voltage.csv", "voltage_stamps": "start"},
            "time": {"step": "30min", "settled": True},
            "control": {"law": "none"},
            "output": {"report": False},
        }
        for name, keys in tables.items():
            settings[name] = {
                k: v for k, v in (settings.get(name, {}) | keys).items() if v is not None
            }
        (folder / "scenario.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")
        return folder / "scenario.toml"
