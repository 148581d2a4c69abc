"""One world's network, loaded once, on which other worlds' remaining errors can be tried too."""

from collections.abc import Sequence

import numpy as np

from ...control import InverterConfig
from ...feeder import Feeder
from ...feeder.alterations import stretch
from ...scenario import Scenario
from ...worlds import World
from ..fixed.limits import Limit
from ..fixed.period import Evaluation, Period


def network_varies(scenario: Scenario) -> bool:
    """Whether the worlds differ in their lines or their phases."""
    table = scenario.uncertainty
    return bool(table.impedance or table.impedance_common or table.wrong_phase)


class DrawnNetwork:
    """The period `modelled`, on the lines and phases of `world`."""

    def __init__(self, modelled: Period, world: World) -> None:
        self._modelled, self._period = modelled, modelled.in_world(world)
        self._drawn = world.alterations

    def redraw(self, world: World) -> None:
        """Take the lines and phases of another world. Only other phases need loading anew."""
        old, new = self._drawn, world.alterations
        if new.moves != old.moves:
            self._period = self._modelled.in_world(world)
        elif new.lengths != old.lengths:
            lines = {**old.lengths, **new.lengths}
            factors = {name: new.lengths.get(name, 1) / old.lengths.get(name, 1) for name in lines}

            def relaid(feeder: Feeder) -> None:
                stretch(feeder.engine, factors)
                feeder.network.refresh(list(factors))

            self._period.adjust([relaid])
        self._drawn = new

    def evaluate(
        self,
        world: World,
        configs: Sequence[InverterConfig],
        limits: Sequence[Limit],
        time_s: np.ndarray,
        among_s: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
    ) -> Evaluation:
        """Settle a fleet with the source, loads and inverters of any world, on this network.

        Where `time_s` is a choice `among_s` more instants, what the DERs sense is kept too.
        `sizes` takes the place of the modelled period's.
        """
        period = self._period
        period.profiles = world.profiles(self._modelled.profiles, period.feeder)
        period.sizes = self._modelled.sizes if sizes is None else sizes
        for topology in period.topologies:
            topology.settler.profiles = period.profiles
            topology.feeder.ders.set_errors(world.sensing_pu)
        few = among_s is not None
        return period.evaluate(
            world.inverters(configs), limits, time_s, keep_sensed=few, among_s=among_s
        )
