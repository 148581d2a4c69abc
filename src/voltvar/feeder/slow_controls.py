"""The feeder's own regulators and switched capacitors."""

from ..clock import DAY_S
from .engine import DSSException, Engine
from .solving import Solver

_MOST_ROUNDS = 50


def settle_controls(engine: Engine, solver: Solver) -> None:
    """A snapshot solution with its controls. OpenDSS's own stops where its iteration swings."""
    solution = engine.circuit.Solution
    solution.SolveSnap()
    for _ in range(_MOST_ROUNDS):
        if solution.Converged or not solver.damp():
            return
        solution.SampleControlDevices()
        if not engine.circuit.CtrlQueue.QueueSize:
            return
        solution.DoControlActions()
        solution.SolveSnap()


class SlowControls:
    """Reads and restores the positions of the devices that have a control in the model."""

    def __init__(self, engine: Engine, solver: Solver) -> None:
        self._engine, self._solver = engine, solver
        self._taps = {
            f"transformer.{engine.get(name, 'transformer').lower()}": int(
                engine.get(name, "tapwinding")
            )
            for name in engine.enabled("regcontrol")
        }
        self._capacitors = sorted(
            {
                f"capacitor.{engine.get(n, 'capacitor').lower()}"
                for n in engine.enabled("capcontrol")
            }
        )
        self.names = [*self._taps, *self._capacitors]

    def positions(self) -> dict[str, int]:
        """Tap steps from neutral, and capacitor steps in service."""
        circuit, found = self._engine.circuit, {}
        for name, winding in self._taps.items():
            unit = circuit.Transformers
            unit.Name, unit.Wdg = name.partition(".")[2], winding
            found[name] = round((unit.Tap - 1) * unit.NumTaps / (unit.MaxTap - unit.MinTap))
        for name in self._capacitors:
            circuit.Capacitors.Name = name.partition(".")[2]
            found[name] = int(sum(circuit.Capacitors.States))
        return found

    def restore(self, positions: dict[str, int]) -> None:
        circuit = self._engine.circuit
        for name, now in self.positions().items():
            if now == positions[name]:
                continue
            if name in self._taps:
                unit = circuit.Transformers
                unit.Name, unit.Wdg = name.partition(".")[2], self._taps[name]
                unit.Tap = 1 + positions[name] * (unit.MaxTap - unit.MinTap) / unit.NumTaps
            else:
                # Step by step, as Open and Close leave stale the count that the control uses.
                bank = circuit.Capacitors
                bank.Name = name.partition(".")[2]
                for _ in range(abs(positions[name] - now)):
                    (bank.AddStep if positions[name] > now else bank.SubtractStep)()
                element = circuit.ActiveCktElement
                (element.Close if positions[name] else element.Open)(1, 0)

    def settle(self) -> None:
        """Let the devices act, without their delays, until they rest."""
        self._engine.command(f"Set controlmode=static maxcontroliter={_MOST_ROUNDS}")
        try:
            settle_controls(self._engine, self._solver)
        except DSSException:
            self._engine.circuit.CtrlQueue.ClearQueue()  # they hunt: keep where they got to
            self._engine.command("Set controlmode=static")  # any command lifts OpenDSS's abort

    def start(self, time_s: float) -> None:
        """Settle the devices at a time of day, and from then on let them act with their delays."""
        self._engine.circuit.Solution.dblHour = time_s / 3600
        self.settle()
        self._engine.command("Set controlmode=time")

    def queued_s(self) -> list[float]:
        """The times, as `act` counts them, of the actions that wait out their delays."""
        queue = self._engine.circuit.CtrlQueue
        rows = [line.split(",") for line in queue.Queue[1:]] if queue.QueueSize else []
        return [3600 * float(row[1]) + float(row[2]) - DAY_S for row in rows if len(row) > 2]

    def act(self, time_s: float) -> bool:
        """True if a device moved."""
        # A day later than `start`, or a capacitor that it opened would wait out its dead time.
        return self._engine.run_controls(time_s + DAY_S)
