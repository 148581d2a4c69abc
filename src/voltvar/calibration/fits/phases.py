"""Which phase each single-phase customer is on.

A customer on another phase reads that phase's voltage, and its load lowers that phase for everyone
else. Both enter one likelihood, so a customer with only a voltage or only a power can be placed
too. Customers take their likeliest phase in turn until none moves. Only the variation over time
counts, so a biased meter or a wrong tap does not mislead.

References
----------
W. Wang and N. Yu, "Maximum marginal likelihood estimation of phase connections in power
distribution systems", IEEE Transactions on Power Systems 35(5), 2020, for the likelihood of a
linearised feeder.

J. Besag, "On the statistical analysis of dirty pictures", Journal of the Royal Statistical Society
B 48(3), 1986, for the search by iterated conditional modes.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .noise import NoiseModel, column_means, outer_rows

WRONG_SHARE = 0.1  # of a model's phases, before any reading
_DOUBT = 0.05  # a customer stays on the model's phase until that is less likely than this
_SWEEPS = 4
_MANY = 0.25
_RENAMING_TRUST = 0.1  # in the linear model, when every customer moves at once


class Placing(NamedTuple):
    """One customer, as arrays. A *port* is a place on one phase at which it could be connected.

    Attributes
    ----------
    ports
        Its possible ports, with the model's first.
    phases
        The number of each one's phase or, between two phases, that of the third.
    now
        Which of those it has in the residuals.
    meters
        The meters that move with it.
    drawn_kva
        What it draws in each interval.
    """

    ports: np.ndarray
    phases: list[int]
    now: int
    meters: np.ndarray
    drawn_kva: np.ndarray


class PortResponse(NamedTuple):
    """How the feeder looks from the ports. Rows are for the meters and then for the ports.

    Attributes
    ----------
    v_pu
        The voltage of each port in each interval.
    per_kva
        A column for each port: pu per kW drawn there, and as the imaginary part per kvar.
    patterns
        All the patterns that the noise model was offered.
    """

    v_pu: np.ndarray
    per_kva: np.ndarray
    patterns: np.ndarray


def chances(log_likelihood: np.ndarray, wrong_share: float = WRONG_SHARE) -> np.ndarray:
    """The probability of each of a customer's ports."""
    others = len(log_likelihood) - 1
    return softmax(log_likelihood + np.log([1 - wrong_share, *[wrong_share / others] * others]))


def find_phases(
    customers: Sequence[Placing], residuals: np.ndarray, noise: NoiseModel, ports: PortResponse
) -> tuple[list[int], list[np.ndarray]]:
    """Each customer's choice among its ports, and the log likelihood of each of them."""
    varying = residuals - noise.offsets(residuals)
    search, redundancy = _PhaseSearch(varying, noise, ports), noise.redundancy(varying)
    chosen = [customer.now for customer in customers]
    likelihoods = [np.zeros(len(customer.ports)) for customer in customers]

    def sweep(*, with_voltage: bool) -> None:
        turns = [i for i, own in enumerate(customers) if bool(own.meters.size) == with_voltage]
        for _ in range(_SWEEPS):
            before = list(chosen)
            for i in turns:
                chosen[i], likelihoods[i] = _place(search, customers[i], chosen[i], redundancy)
            if chosen == before:
                break

    sweep(with_voltage=True)
    # A power alone is weak evidence, so it waits until the voltages have had their say.
    if chosen == [customer.now for customer in customers]:
        sweep(with_voltage=False)
    if np.count_nonzero(chosen) > _MANY * len(chosen):
        # With so many wrong, the groups may be right and have each other's names.
        orders = list(itertools.permutations((1, 2, 3)))
        _, search, renamed = max(
            (_renamed(search, customers, chosen, order, redundancy) for order in orders),
            key=lambda tried: tried[0],
        )
        if renamed != chosen:
            chosen[:] = renamed
            sweep(with_voltage=True)
    return chosen, likelihoods


def _place(
    search: "_PhaseSearch", customer: Placing, now: int, redundancy: float
) -> tuple[int, np.ndarray]:
    """Move a customer to its best port. Gives that, and the log likelihood of each."""
    if not (customer.meters.size or customer.drawn_kva.any()):
        return now, np.zeros(len(customer.ports))
    gains = np.array([search.gain(customer, customer.ports[now], to) for to in customer.ports])
    fit, simplicity = (gains - gains[0]).T
    # Phases that regulators hold alike would be joined for simplicity's sake alone.
    likelihood = (fit + np.minimum(simplicity, 0)) / redundancy
    probability = chances(likelihood)
    best = int(probability.argmax()) if probability[0] < _DOUBT else 0
    if best != now:
        search.move(customer, customer.ports[now], customer.ports[best])
    return best, likelihood


def _renamed(
    search: "_PhaseSearch",
    customers: Sequence[Placing],
    chosen: list[int],
    order: tuple[int, ...],
    redundancy: float,
) -> tuple[float, "_PhaseSearch", list[int]]:
    """The score, the search and the choices if phases 1, 2 and 3 became those in `order`."""
    search, renamed, gain = copy.deepcopy(search), list(chosen), 0.0
    for index, customer in enumerate(customers):
        if sorted(customer.phases) == [1, 2, 3] and (
            customer.meters.size or customer.drawn_kva.any()
        ):
            renamed[index] = customer.phases.index(order[customer.phases[chosen[index]] - 1])
            now, to = customer.ports[[chosen[index], renamed[index]]]
            if now != to:
                gain += search.gain(customer, now, to).sum()
                search.move(customer, now, to)
    prior = np.count_nonzero(renamed) * np.log(WRONG_SHARE / 2 / (1 - WRONG_SHARE))
    return _RENAMING_TRUST * gain / redundancy + prior, search, renamed


def _parts(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])


class _PhaseSearch:
    """The residuals and their likelihood, kept up to date on the linear model as customers move."""

    def __init__(self, residuals: np.ndarray, noise: NoiseModel, ports: PortResponse) -> None:
        self._weights, self._first_port = noise.weights, residuals.shape[1]
        self._residuals, self._precision = residuals.copy(), noise.precision
        self._v_pu, self._per_kva = ports.v_pu.copy(), ports.per_kva.copy()
        self._patterns = ports.patterns[:, noise.columns]
        self._refresh()

    def _refresh(self) -> None:
        self._weighted = self._weights * self._residuals
        self._projected = self._weighted @ self._patterns[: self._first_port]
        self._shared = np.linalg.solve(self._precision, self._projected[..., None])[..., 0]
        self._explained = self._explains(self._precision, self._projected)

    @staticmethod
    def _explains(precision: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """What the shared unknowns add to twice the log likelihood: their fit, and their cost."""
        shared = np.linalg.solve(precision, projected[..., None])[..., 0]
        return np.array([(shared * projected).sum(), -np.linalg.slogdet(precision)[1].sum()])

    def _effect(self, customer: Placing, now: int, to: int) -> tuple[np.ndarray, np.ndarray]:
        """The variation of its kW and kvar, and the change in each row's response to them."""
        power = _parts(customer.drawn_kva)
        response = _parts(self._per_kva[:, to] - self._per_kva[:, now])
        response[customer.meters] = 0
        return power - power[self._weights.any(1)].mean(0), response

    def _own_meters(
        self, customer: Placing, now: int, to: int, power: np.ndarray, response: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals and patterns of its own meters at another port, and the new precision."""
        own, first = customer.meters, self._first_port
        weights, old = self._weights[:, own], self._patterns[own]
        patterns = old + self._patterns[first + to] - self._patterns[first + now]
        rise_pu = self._v_pu[:, to] - self._v_pu[:, now] + power @ response[first + to]
        residuals = self._residuals[:, own] - rise_pu[:, None]
        residuals -= column_means(residuals - self._shared @ patterns.T, weights)
        if not own.size:
            return residuals, patterns, self._precision
        change = weights @ (outer_rows(patterns, patterns) - outer_rows(old, old))
        return residuals, patterns, self._precision + change.reshape(self._precision.shape)

    def gain(self, customer: Placing, now: int, to: int) -> np.ndarray:
        """The rise in both parts of the log likelihood if a customer moved to another port."""
        if to == now:
            return np.zeros(2)
        power, response = self._effect(customer, now, to)
        residuals, patterns, precision = self._own_meters(customer, now, to, power, response)
        own, others = customer.meters, response[: self._first_port]
        weights, old = self._weights[:, own], self._patterns[: self._first_port]
        squares = ((self._weights @ outer_rows(others, others)) * outer_rows(power, power)).sum()
        squares -= 2 * ((self._weighted @ others) * power).sum()
        squares += (weights * (residuals**2 - self._residuals[:, own] ** 2)).sum()
        crossed = (self._weights @ outer_rows(others, old)).reshape(len(power), 2, -1)
        projected = self._projected - np.einsum("tj,tjk->tk", power, crossed)
        projected += (weights * residuals) @ patterns - self._weighted[:, own] @ old[own]
        return (self._explains(precision, projected) - self._explained - [squares, 0]) / 2

    def move(self, customer: Placing, now: int, to: int) -> None:
        power, response = self._effect(customer, now, to)
        own, first = customer.meters, self._first_port
        residuals, patterns, self._precision = self._own_meters(customer, now, to, power, response)
        self._residuals -= power @ response[:first].T
        self._v_pu += power @ response[first:].T
        self._residuals[:, own], self._patterns[own] = residuals, patterns
        self._per_kva[own] += self._per_kva[first + to] - self._per_kva[first + now]
        self._refresh()
