"""What the meters should have read in a past interval, by what the optimizer knew of it.

It never learns the load and the PV that came. It has the forecast's members and the gains that it
sent, so it expects their mean, and knows from their spread how the forecast's error would show.
"""

import math
from dataclasses import dataclass

import numpy as np

from ....closed_loop import Block, DerOutput, Setting
from ..draws import Part
from ..problem import cvar
from .corrected import CorrectedSampler, OperatingPoint
from .errors import Belief

_GROUPS = 3  # of members, by their vars, each linearised by itself
_LEAST_SECANT_PU = 5e-4
# The feeder-wide error of a forecast lasts for hours, so each reading is less news of it.
_LASTING_PATTERNS, _LASTING_WEIGHT = 2, 16.0


@dataclass(frozen=True)
class Hindcast:
    """The judged voltages of an interval, in pu, on the model with the errors of `estimate`.

    Attributes
    ----------
    sampler
        Names the rows.
    mean_pu
        The mean over the members.
    weather
        Takes independent unit errors to what the forecast's error adds to that.
    jacobian
        What each error of the model adds, once the DERs have answered it.
    lowest_pu, highest_pu
        For each row, the mean of its worst members, as the design bounds it.
    """

    sampler: CorrectedSampler
    estimate: np.ndarray
    mean_pu: np.ndarray
    weather: np.ndarray
    jacobian: np.ndarray
    lowest_pu: np.ndarray
    highest_pu: np.ndarray


def operating_point(
    part: Part, output: DerOutput, v_rows: np.ndarray, members: np.ndarray
) -> OperatingPoint:
    """The mean state of some of a part's samples."""
    of_ders = (part.block.available, output.q, output.curtailed)
    return OperatingPoint(
        v_rows[:, members].mean(1),
        part.samples.load[members].mean(0),
        *(values[:, members].mean(1) for values in of_ders),
    )


def hindcast(
    part: Part, setting: Setting, v_rows: np.ndarray, belief: Belief, epsilon: float
) -> Hindcast:
    """From a part's samples, which come to `v_rows` on the AC model under a setting of the law."""
    sampler, block, network = part.sampler, part.block, part.block.network
    assert isinstance(sampler, CorrectedSampler)
    assert network.r_rows is not None and network.r_der is not None
    output, count = block.settle(setting), v_rows.shape[1]
    slopes = _slopes(block, setting, output, sampler.sensing_doubt_pu(belief))
    jacobian = np.zeros((len(v_rows), len(belief.mean)))
    order = np.argsort(np.abs(output.q).sum(0), kind="stable")
    # Without an answer, an error's effect is linear in the state, and one group is as good.
    groups = min(_GROUPS, count) if any(slope.any() for slope in slopes) else 1
    for members in np.array_split(order, groups):
        rows, sensed = sampler.effects(network, operating_point(part, output, v_rows, members))
        q, shed = (slope[:, members].mean(1) for slope in slopes)
        if (acts := np.flatnonzero((q != 0) | (shed != 0))).size:
            q, shed, own = q[acts], shed[acts], np.ix_(acts, acts)
            loop = np.eye(len(acts)) - network.x_der[own] * q + network.r_der[own] * shed
            answer = network.x_rows[:, acts] * q - network.r_rows[:, acts] * shed
            rows = rows + np.linalg.multi_dot([answer, np.linalg.inv(loop), sensed[acts]])
        jacobian += rows * (len(members) / count)
    mean_pu = v_rows.mean(1)
    return Hindcast(
        sampler=sampler,
        estimate=sampler.estimate,
        mean_pu=mean_pu,
        weather=_weather(v_rows - mean_pu[:, None]),
        jacobian=jacobian,
        lowest_pu=-cvar(-v_rows, epsilon),
        highest_pu=cvar(v_rows, epsilon),
    )


def _slopes(
    block: Block, setting: Setting, output: DerOutput, doubt_pu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the vars and the curtailment of each DER phase follow the voltage that it senses.

    Each is the harmonic mean of the secants to either end of what it may be sensing. So it is 0 for
    a DER in its deadband or at its limit, whose output would be the same under many errors and
    proves nothing. The laws are only asked for their answer, so any law will do.
    """
    network = block.network
    v_der = block.rho_der + network.x_der @ output.q - network.r_der @ output.curtailed
    half_pu = np.maximum(math.sqrt(3) * doubt_pu, _LEAST_SECANT_PU)[:, None]
    answers = [block.answer(setting, v_der + side * half_pu) for side in (-1, 0, 1)]

    def slope(values: list[np.ndarray]) -> np.ndarray:
        below, above = np.diff(values, axis=0) / half_pu
        both = below * above
        return np.asarray(np.divide(2 * both, below + above, out=0 * both, where=both > 0))

    return slope([x.q for x in answers]), slope([x.curtailed for x in answers])


def _weather(deviations: np.ndarray) -> np.ndarray:
    """A root of the members' covariance, widened in its main patterns.

    A member is an instant, and a reading a mean, so this errs wide.
    """
    patterns = np.linalg.eigh(deviations.T @ deviations)[1][:, -_LASTING_PATTERNS:]
    lasting = math.sqrt(_LASTING_WEIGHT) * deviations @ patterns
    return np.hstack([deviations, lasting]) / math.sqrt(deviations.shape[1])
