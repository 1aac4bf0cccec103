"""What the judge goes by. The plant gives it from its power flow, and a site's monitor from meters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BusResult, LineResult


class IslandBalance(NamedTuple):
    name: str
    mismatch_mw: float
    served_mw: float


@dataclass(frozen=True, slots=True)
class Totals:
    demand_mw: float
    losses_mw: float
    generation_mw: float
    mismatch_mw: float
    imbalance_mw: float
    """The islands' mismatches added without sign, so that they cannot cancel."""
    served_mw: float
    """The scale for tolerances: demand, with responsive loads counted in."""
    unserved_mw: float
    cost: float
    feasible: bool
    """It can be balanced, and no limit is broken."""
    can_balance: bool
    solved: bool
    """Every island has a power flow."""
    warnings: list[str]
    islands: tuple[IslandBalance, ...] = ()
    """Of a grid that has split."""


class OperatingPoint(Protocol):
    grid: Grid
    """As it runs, with a unit for each share of load that may be shed."""
    outputs_mw: dict[str, float]
    """What each running unit delivers before its governor acts."""

    def outputs_mvar(self) -> Mapping[str, float]:
        """By unit, where they are known."""

    def island_buses(self) -> list[list[str]]:
        """Largest first."""

    def marginal_price(self) -> float | None: ...

    def tables(
        self, bus_prices: Mapping[str, float | None], limit_prices: Mapping[tuple[Bound, str], float]
    ) -> tuple[list[BusResult], list[LineResult]]: ...

    def guards_of_limits(self, least_loading: float) -> dict[str, list[str]]:
        """Each limit that is loaded beyond this share, in words, and the buses that can watch it."""
