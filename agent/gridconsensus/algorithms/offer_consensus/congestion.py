"""Clears offers, demand and limits together, as a small convex quadratic program. It is a pure function of rows.

    minimise   Σ the area under each offer  +  Σ penalty · excess
    such that  Σ P = demand,   and for each limit   Σ a · P − excess ≤ headroom

A line's bend, if it has one, adds to the sum. The two ends of a line share one excess. The multipliers are
λ and each row's μ, and a bus runs where its offer meets λ − Σ μ·a.
"""

from collections.abc import Collection, Container, Iterable, Mapping
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from gridconsensus.algorithms.offer_consensus.clearing import Clearing
from gridconsensus.algorithms.offer_consensus.messages import Limit, LimitsRow, Offer, OfferRow
from gridconsensus.grid.offers import LEAST_PRICE

Floats = NDArray[np.float64]

_LEAST_CURVATURE = 1e-6
"""The solver needs every variable to have some. In units of the price and the grid's size, as is the next."""
_TOLERANCE = 1e-7
_EQUALITY = 5


class SolverError(Exception):
    """The program has a solution, as the limits are soft, but the solver did not find it."""


class Congestion(NamedTuple):
    price: float
    binding: tuple[tuple[Limit, float], ...]
    """Each with its shadow price."""
    bent: tuple[tuple[Limit, float], ...] = ()
    """Each with what its bend charges for one more MVA, which is nothing once the flow rests."""

    def price_at(self, bus: str) -> float:
        """The price at which this bus reads its offer."""
        bending = sum(price * limit.bend_at(bus) for limit, price in self.bent)
        return self.price - bending - sum(price * limit.factor_at(bus) for limit, price in self.binding)

    def pull_at(self, bus: str) -> float:
        """What the limits add to that price and take from it, summed without sign."""
        return sum(price * abs(limit.factor_at(bus)) for limit, price in self.binding)


def limits_in(rows: Iterable[LimitsRow], present: Container[str]) -> list[Limit]:
    """One of each, since two buses may both guard a limit for a moment. A guard that is present comes first."""
    guarding = sorted(rows, key=lambda row: (row.bus in present, row.bus))
    return list({limit.name: limit for row in guarding for limit in row.limits}.values())


def relieve(
    rows: Collection[OfferRow], limits: list[Limit], taking_part: Collection[str], plain: Clearing
) -> Congestion | None:
    """None if the `plain` clearing stands: it breaks no limit, or leaves no choice. Raises SolverError.

    A bus that is not `taking_part` runs at the plain price. So the others keep their total, and only share it anew.
    """
    if plain.price is None or plain.unmet_mw or not plain.size_mw:
        return None
    offers = {row.bus: row.offer for row in rows if row.offer and row.bus in taking_part}
    others = [row for row in rows if row.offer and row.bus not in offers]
    if not offers:
        return None
    place = {bus: index for index, bus in enumerate([*offers, *(row.bus for row in others)])}
    bent = [limit for limit in limits if limit.bend]
    sums = [(limit.buses, limit.factors, limit.room) for limit in limits]
    sums += [(limit.buses, limit.bend.factors, limit.bend.centre) for limit in bent if limit.bend]
    factors = np.zeros((len(sums), len(place) + 1))  # the last column takes buses that have gone
    for number, (buses, own, _) in enumerate(sums):
        factors[number, [place.get(bus, -1) for bus in buses]] = own
    headroom = np.array([room for *_, room in sums]) - factors[:, len(offers) : -1] @ [row.output_mw for row in others]
    pieces, factors = _Pieces.of(offers, plain.size_mw), factors[:, : len(offers)]
    taken_mw = pieces.taken_at(plain.price, plain.demand_mw - sum(_output_at(row.offer, plain.price) for row in others))
    headroom -= factors @ pieces.least_mw
    factors = factors[:, pieces.owner]
    if not len(taken_mw) or (not bent and (factors @ taken_mw <= headroom).all()):
        return None
    price, *prices = _solve(pieces, float(taken_mw.sum()), factors, headroom, limits, plain)
    binding = tuple((limit, mu) for limit, mu in zip(limits, prices, strict=False) if mu > 0)
    return Congestion(price, binding, tuple(zip(bent, prices[len(limits) :], strict=True)))


class _Pieces(NamedTuple):
    """The straight pieces of some offers, without slivers, whose slopes would defeat the solver."""

    least_mw: Floats
    """For each offer; the rest is for each piece."""
    owner: NDArray[np.intp]
    first_price: Floats
    last_price: Floats
    width_mw: Floats

    @classmethod
    def of(cls, offers: Mapping[str, Offer], size_mw: float) -> "_Pieces":
        points = np.concatenate(list(offers.values())).reshape(-1, 2)
        owner = np.repeat(np.arange(len(offers)), [len(offer) // 2 for offer in offers.values()])
        kept = np.flatnonzero((owner[1:] == owner[:-1]) & (np.diff(points[:, 1]) > _TOLERANCE * size_mw))
        first, last = points[kept], points[kept + 1]
        least_mw = np.array([offer[1] for offer in offers.values()])
        return cls(least_mw, owner[kept], first[:, 0], np.maximum(last[:, 0], first[:, 0]), last[:, 1] - first[:, 1])

    def taken_at(self, price: float, total_mw: float) -> Floats:
        """Vertical pieces at this very price share what is left of the total."""
        rise = self.last_price - self.first_price
        share = np.divide(price - self.first_price, rise, out=1.0 * (price > self.first_price), where=rise > 0)
        taken_mw: Floats = self.width_mw * share.clip(0, 1)
        if (tied_mw := self.width_mw * ((rise == 0) & (self.first_price == price))).any():
            taken_mw += tied_mw * np.clip((total_mw - self.least_mw.sum() - taken_mw.sum()) / tied_mw.sum(), 0, 1)
        return taken_mw


def _output_at(offer: Offer | None, price: float) -> float:
    return float(np.interp(price, offer[0::2], offer[1::2])) if offer else 0.0


def _solve(
    pieces: _Pieces, total_mw: float, factors: Floats, headroom: Floats, limits: list[Limit], plain: Clearing
) -> list[float]:
    """λ, then each μ, then the price of each bend. The rows of `factors` are the limits', and then the bends'."""
    size_mw = plain.size_mw
    scale = max(abs(plain.price or 0.0), float(np.median(np.abs(pieces.last_price))), LEAST_PRICE)
    penalties = {(limit.kind, limit.id): limit.penalty for limit in limits}
    numbers = {name: number for number, name in enumerate(penalties)}
    stiffness = np.array([limit.bend.stiffness for limit in limits if limit.bend])
    count, bends = len(numbers), len(stiffness)
    # After the pieces, the variables are each limit's excess and each bend's distance from its centre.
    eased = np.eye(count + bends)[[*(numbers[limit.kind, limit.id] for limit in limits), *range(count, count + bends)]]
    needed = np.maximum(np.abs(factors).max(axis=1), 0.01 * np.abs(headroom) / size_mw)
    own_spans = (eased * needed[:, None]).max(axis=0)
    own_spans[own_spans == 0] = 1.0
    spans = eased @ own_spans
    curvature = (pieces.last_price - pieces.first_price) / pieces.width_mw * size_mw / scale
    own_costs = np.append(list(penalties.values()), np.zeros(bends)) * own_spans / scale
    costs = np.concatenate([pieces.first_price / scale, own_costs])
    rows = np.block([[np.ones(len(curvature)), np.zeros(count + bends)], [factors / spans[:, None], -eased]])
    bounds = np.concatenate([[total_mw], headroom / spans]) / size_mw
    # An excess may be many times the grid's size in these units, and must still cost its penalty and hardly more.
    own_curvature = 1e3 * _LEAST_CURVATURE * own_costs / np.abs(eased * bounds[1:, None]).max(axis=0, initial=1.0)
    own_curvature[count:] = np.maximum(stiffness * own_spans[count:] ** 2 * size_mw / scale, _LEAST_CURVATURE)
    hessian = np.concatenate([np.maximum(curvature, _LEAST_CURVATURE), own_curvature])
    is_equality = np.array([True] + [False] * len(limits) + [True] * bends)
    upper = np.concatenate([pieces.width_mw / size_mw, np.full(count + bends, 1e30), bounds])
    lower = np.concatenate([np.zeros(len(costs) - bends), np.full(bends, -1e30), np.where(is_equality, bounds, -1e30)])
    kinds = np.concatenate([np.zeros(len(costs)), _EQUALITY * is_equality]).astype(np.intc)
    # It takes about one iteration for each piece, and its own limit does not grow with them.
    settings = {"primal_tol": _TOLERANCE / 100, "iter_limit": 1000 + 10 * len(upper)}
    found, _, outcome, info = daqp.solve(np.diag(hessian), costs, rows, upper, lower, kinds, **settings)
    # The solver has been known to call an infeasible point optimal.
    values = np.concatenate([found, rows @ found])
    if outcome < 1 or not ((lower - _TOLERANCE <= values) & (values <= upper + _TOLERANCE)).all():
        raise SolverError(f"DAQP ended with flag {outcome}" if outcome < 1 else "DAQP's answer breaks a constraint")
    multipliers = scale * info["lam"][len(costs) :]
    return [-float(multipliers[0]), *(multipliers[1:] / spans).tolist()]
