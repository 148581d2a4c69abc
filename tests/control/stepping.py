"""Stepping inverters by hand."""

import numpy as np

from voltvar.control.fleet import Fleet
from voltvar.control.signals import InverterOutput, Measurement


class Stepped:
    """A fleet of some `kind`, with the output that it writes."""

    def __init__(self, configs, kind=Fleet):
        self.fleet, phases = kind(configs), sum(config.phases for config in configs)
        self.state, self.p_kw, self.q_kvar = np.ones(len(configs)), *np.zeros((2, phases))

    def __getattr__(self, name):
        return getattr(self.fleet, name)

    def step(self, time_s, v_pu, available_kw):
        measured = Measurement(np.array(available_kw, float), np.array(v_pu, float))
        self.fleet.step(time_s, measured, InverterOutput(self.state, self.p_kw, self.q_kvar))
