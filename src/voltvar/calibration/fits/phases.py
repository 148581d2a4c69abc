"""Which phase each single-phase customer is on.

A customer on another phase reads that phase's voltage, and its load lowers that phase for everyone
else. Both enter one likelihood, so a customer with only a voltage or only a power can be placed
too. Customers take their likeliest phase in turn until none moves. Only the variation over time
counts, so a biased meter or a wrong tap does not mislead.

Where the model is wrong in some other way, one phase fits a little better than another by chance,
and a likelihood that takes the misfit for noise grows with every day. So the evidence between two
phases is discounted by the misfit that the better of them leaves, and by the like misfit of the
meters around it. A move stands only if what remains is clear.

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
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .noise import NoiseModel, column_means, outer_rows

WRONG_SHARE = 0.1  # of a model's phases, before any reading
_DOUBT = 0.05  # a customer stays on the model's phase until that is less likely than this
_SWEEPS = 4
_NEIGHBOURS, _BY_CHANCE = 4, 4.0  # noise alone seldom gives one of them a larger squared score
_FEW, _MANY = 0.1, 0.25  # shares of the customers
# However long the record, a misfit counts as this many readings. Against a voltage they are few, as
# both follow the same loads. A customer's power shares only the daily rhythm with it.
_VOLTAGE_FREEDOM, _POWER_FREEDOM = 4, 16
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


def likeliest(log_likelihood: np.ndarray) -> int:
    """The port to write, which is the model's unless that is clearly wrong."""
    probability = chances(log_likelihood)
    return int(probability.argmax()) if probability[0] < _DOUBT else 0


def find_phases(
    customers: Sequence[Placing],
    residuals: np.ndarray,
    noise: NoiseModel,
    ports: PortResponse,
    decided: Mapping[int, np.ndarray],
) -> tuple[list[int], list[np.ndarray]]:
    """Each customer's choice among its ports, and the log likelihood of each of them.

    The customers in `decided` stay where they are, with the log likelihoods given there.
    """
    varying = residuals - noise.offsets(residuals)
    search, redundancy = _PhaseSearch(varying, noise, ports), noise.redundancy(varying)
    chosen = [customer.now for customer in customers]
    likelihoods = [decided.get(i, np.zeros(len(own.ports))) for i, own in enumerate(customers)]
    movable = [
        index
        for index, own in enumerate(customers)
        if (own.meters.size or own.drawn_kva.any()) and index not in decided
    ]

    def sweep(*, with_voltage: bool) -> None:
        turns = [i for i in movable if bool(customers[i].meters.size) == with_voltage]
        for _ in range(_SWEEPS):
            before = list(chosen)
            for i in turns:
                chosen[i], likelihoods[i] = _place(search, customers[i], chosen[i], redundancy)
            moved = [i for i in turns if chosen[i] != before[i]]
            if len(moved) <= _FEW * len(turns):  # the others have their turn on the next model
                turns = moved

    sweep(with_voltage=True)
    # A power alone is weak evidence, so it waits until the voltages have had their say.
    if chosen == [customer.now for customer in customers]:
        sweep(with_voltage=False)
    if np.count_nonzero(chosen) > _MANY * len(chosen):
        # With so many wrong, the groups may be right and have each other's names.
        orders = list(itertools.permutations((1, 2, 3)))
        turning = {i: customers[i] for i in movable if sorted(customers[i].phases) == [1, 2, 3]}
        _, search, renamed = max(
            (_renamed(search, turning, chosen, order, redundancy) for order in orders),
            key=lambda tried: tried[0],
        )
        if renamed != chosen:
            chosen[:] = renamed
            sweep(with_voltage=True)
    return chosen, likelihoods


def shared_misfits(
    customers: Sequence[Placing], residuals: np.ndarray, noise: NoiseModel, ports: PortResponse
) -> np.ndarray:
    """For each customer that has moved, what to divide its log likelihood by.

    A move takes a series out of a meter's residuals. If the meters nearest to its old port have
    that series in theirs too, the model is wrong about the voltage there, and not about the phase.
    The result is the largest of their squared scores for that series, beyond chance.
    """
    varying = residuals - noise.offsets(residuals)
    search, found = _PhaseSearch(varying, noise, ports), np.ones(len(customers))
    left, count = noise.own(varying), residuals.shape[1]
    places = ports.patterns[:, noise.columns] * noise.variances.clip(max=1) ** 0.5
    for index, customer in enumerate(customers):
        if customer.now and customer.meters.size:
            series = search.difference(customer, customer.ports[customer.now], customer.ports[0])
            distance = np.linalg.norm(places[:count] - places[count + customer.ports[0]], axis=1)
            near = np.argsort(distance, kind="stable")
            near = near[~np.isin(near, customer.meters)][:_NEIGHBOURS]
            weights = noise.weights[:, near]
            scores = (series @ (weights * left[:, near])) ** 2
            scores /= np.maximum(series**2 @ weights, 1e-300)
            found[index] = max(scores.max(initial=0) - _BY_CHANCE, 1)
    return found


def _place(
    search: "_PhaseSearch", customer: Placing, now: int, redundancy: float
) -> tuple[int, np.ndarray]:
    """Move a customer to its best port. Gives that, and the discounted log likelihood of each.

    The move itself is not discounted: while many are wrong, each one's misfit is the others' doing.
    """
    gains = [search.gain(customer, customer.ports[now], to) for to in customer.ports]
    fit, counts, simplicity = map(np.array, zip(*gains, strict=True))
    # Phases that regulators hold alike would be joined for simplicity's sake alone.
    cost = np.minimum(simplicity - simplicity[0], 0) / redundancy
    plain, discounted = ((fit / by).sum(1) for by in (redundancy, counts.clip(redundancy)))
    best, likelihood = likeliest(plain - plain[0] + cost), discounted - discounted[0] + cost
    if best != now:
        search.move(customer, customer.ports[now], customer.ports[best])
    return best, likelihood


def _renamed(
    search: "_PhaseSearch",
    customers: Mapping[int, Placing],
    chosen: list[int],
    order: tuple[int, ...],
    redundancy: float,
) -> tuple[float, "_PhaseSearch", list[int]]:
    """The score, the search and the choices if phases 1, 2 and 3 became those in `order`."""
    search, renamed, gain = copy.deepcopy(search), list(chosen), 0.0
    for index, customer in customers.items():
        renamed[index] = customer.phases.index(order[customer.phases[chosen[index]] - 1])
        now, to = customer.ports[[chosen[index], renamed[index]]]
        if now != to:
            own = search.gain(customer, now, to)
            gain += own.fit.sum() + own.simplicity
            search.move(customer, now, to)
    prior = np.count_nonzero(renamed) * np.log(WRONG_SHARE / 2 / (1 - WRONG_SHARE))
    return _RENAMING_TRUST * gain / redundancy + prior, search, renamed


def _parts(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])


def _redundancy(left: np.ndarray, freedom: int) -> float:
    """How many readings count as one, given residuals in units of the noise, with 0 for none.

    Meters' noise is new in each interval, so what neighbours in time share is misfit.
    """
    products = left[1:] * left[:-1]
    return 1 + max(float(products.sum() - 2 * np.linalg.norm(products)), 0) / freedom


class _Gain(NamedTuple):
    """The rise in the log likelihood if a customer moved.

    `fit` and its `redundancy` have an entry for the customer's voltage, and one for its power.
    `simplicity` is what comes of needing fewer shared unknowns.
    """

    fit: np.ndarray
    redundancy: np.ndarray
    simplicity: float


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
        self._log_determinant = np.linalg.slogdet(self._precision)[1].sum()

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

    def difference(self, customer: Placing, now: int, to: int) -> np.ndarray:
        """How the mean residual of its own meters would differ at another port."""
        own, effect = customer.meters, self._effect(customer, now, to)
        residuals, patterns, _ = self._own_meters(customer, now, to, *effect)
        change = (
            residuals - self._residuals[:, own] - self._shared @ (patterns - self._patterns[own]).T
        )
        return change.mean(1)

    def gain(self, customer: Placing, now: int, to: int) -> _Gain:
        if to == now:
            return _Gain(np.zeros(2), np.ones(2), 0.0)
        power, response = self._effect(customer, now, to)
        own, others = customer.meters, response[: self._first_port]
        weights, old = self._weights[:, own], self._patterns[own]

        # The other meters alone: its power's effect, less what the shared unknowns would take up.
        projected = self._projected - self._weighted[:, own] @ old
        precision = self._precision - (weights @ outer_rows(old, old)).reshape(
            -1, *[old.shape[1]] * 2
        )
        crossed = self._weights @ outer_rows(others, self._patterns[: self._first_port])
        crossed = crossed.reshape(len(power), 2, -1)
        taken = np.linalg.solve(precision, crossed.transpose(0, 2, 1))
        gram = (self._weights @ outer_rows(others, others)).reshape(-1, 2, 2)
        information, direct = gram - crossed @ taken, self._weighted @ others
        score = direct - np.einsum("tk,tkj->tj", projected, taken)
        score_after = score - np.einsum("tij,tj->ti", information, power)
        by_power = (power * (score + score_after)).sum() / 2
        along = np.linalg.eigh(power.T @ power)[1][:, -1]
        along /= max(along @ information.mean(0) @ along, 1e-300) ** 0.5
        of_power = min(_redundancy(x @ along, _POWER_FREEDOM) for x in (score, score_after))
        if not own.size:
            return _Gain(np.array([0, by_power]), np.array([1, of_power]), 0.0)

        # All meters, with its own at the other port.
        residuals, patterns, precision = self._own_meters(customer, now, to, power, response)
        projected += (weights * residuals) @ patterns - np.einsum("tj,tjk->tk", power, crossed)
        shared = np.linalg.solve(precision, projected[..., None])[..., 0]
        squares = np.einsum("ti,tij,tj->", power, gram, power) - 2 * (direct * power).sum()
        squares += (weights * (residuals**2 - self._residuals[:, own] ** 2)).sum()
        whole = ((shared * projected).sum() - (self._shared * self._projected).sum() - squares) / 2
        unit = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300) ** 0.5
        lefts = self._residuals[:, own] - self._shared @ old.T, residuals - shared @ patterns.T
        of_voltage = min(_redundancy((unit * left).sum(1), _VOLTAGE_FREEDOM) for left in lefts)
        return _Gain(
            fit=np.array([whole - by_power, by_power]),
            redundancy=np.array([of_voltage, of_power]),
            simplicity=(self._log_determinant - np.linalg.slogdet(precision)[1].sum()) / 2,
        )

    def move(self, customer: Placing, now: int, to: int) -> None:
        power, response = self._effect(customer, now, to)
        own, first = customer.meters, self._first_port
        residuals, patterns, self._precision = self._own_meters(customer, now, to, power, response)
        self._residuals -= power @ response[:first].T
        self._v_pu += power @ response[first:].T
        self._residuals[:, own], self._patterns[own] = residuals, patterns
        self._per_kva[own] += self._per_kva[first + to] - self._per_kva[first + now]
        self._refresh()
