"""The feeder's own regulators and switched capacitors."""

from collections.abc import Mapping

from ..clock import DAY_S
from .engine import DSSException, Engine, tap_step
from .solving import Solver

_MOST_ROUNDS = 50


def settle_controls(engine: Engine, solver: Solver) -> None:
    """A snapshot solution with its controls. OpenDSS's own stops if its iteration oscillates."""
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
    """Reads and restores the positions of the devices that have a control in the model.

    Attributes
    ----------
    names
        The regulators' transformers, and then the capacitors.
    tap_windings
        The winding that has the taps, for each of those transformers.
    """

    def __init__(self, engine: Engine, solver: Solver) -> None:
        self._engine, self._solver = engine, solver
        self.tap_windings = {
            f"transformer.{engine.read('transformer').lower()}": int(engine.read("tapwinding"))
            for _ in engine.each("regcontrol")
        }
        self._capacitors = sorted(
            {f"capacitor.{engine.read('capacitor').lower()}" for _ in engine.each("capcontrol")}
        )
        self.names = [*self.tap_windings, *self._capacitors]

    def positions(self) -> dict[str, int]:
        """Tap steps from neutral, and capacitor steps in service."""
        circuit, found = self._engine.circuit, {}
        for name, winding in self.tap_windings.items():
            unit = self._engine.winding(name, winding)
            found[name] = round((unit.Tap - 1) / tap_step(unit))
        for name in self._capacitors:
            circuit.Capacitors.Name = name.partition(".")[2]
            found[name] = int(sum(circuit.Capacitors.States))
        return found

    def restore(
        self, positions: Mapping[str, int], neutral_ratios: Mapping[str, float] | None = None
    ) -> list[str]:
        """Put devices at these positions, and name those that moved.

        `neutral_ratios` gives transformers another ratio than 1 at position 0.
        """
        circuit, now = self._engine.circuit, self.positions() if positions else {}
        moved = [name for name in positions if positions[name] != now[name]]
        for name in moved:
            if name in self.tap_windings:
                unit = self._engine.winding(name, self.tap_windings[name])
                unit.Tap = (neutral_ratios or {}).get(name, 1) + positions[name] * tap_step(unit)
            else:
                # Step by step, as Open and Close leave stale the count that the control uses.
                bank = circuit.Capacitors
                bank.Name = name.partition(".")[2]
                for _ in range(abs(positions[name] - now[name])):
                    (bank.AddStep if positions[name] > now[name] else bank.SubtractStep)()
                element = circuit.ActiveCktElement
                (element.Close if positions[name] else element.Open)(1, 0)
        return moved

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
