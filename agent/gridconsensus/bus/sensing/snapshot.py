"""All that a bus has been told, frozen for one pass: by its meters, by a model of the grid, and from above."""

from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.bus_messages import LimitMeter, Measurement
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.wall_clock import Clock

OWN, PLANT = "measurement", "lines"
"""The sources of readings. A plant sends `lines` to a bus that has real equipment."""


class Factors(NamedTuple):
    """What only a model of the whole grid can say. With no provider there are no limits, and every factor is 1."""

    delivery: float
    of_units: Mapping[str, float]
    limits: tuple[LimitMeter, ...] | None


class StandIn(NamedTuple):
    """This bus's share of a dead neighbour's tie to the utility."""

    unit: Unit
    is_whole: bool


class Orders(NamedTuple):
    """What holds from above, beside what measurements say."""

    of_the_day: Mapping[str, UnitSettings] = {}
    of_overrides: Mapping[str, UnitSettings] = {}
    out: frozenset[str] = frozenset()
    ratings_mva: Mapping[frozenset[str], float] = {}
    """By the line's two buses."""
    forecast: Forecast | None = None
    faults: tuple[str, ...] = ()
    stand_ins: Mapping[str, StandIn] = {}
    """By the dead neighbour."""


class Snapshot(NamedTuple):
    """A part that nothing new has touched stays the same object."""

    meter: Measurement
    """Its load and its units' outputs."""
    network: Measurement
    """The one that holds its lines and losses. A line that a stand-in replaces is left out, as in `wiring`."""
    wiring: Wiring | None
    """With the ratings in force."""
    wired: tuple[str, ...] | None
    """The far ends of all metered lines."""
    factors: Factors
    units: tuple[Unit, ...]
    """Those that are available, with the settings in force."""
    out: tuple[Unit, ...]
    """Those that an operator has taken out."""
    ties: tuple[str, ...]
    """Units that make up every imbalance, whatever they are told."""
    orders: Orders
    forecast: Forecast | None
    clock: Clock
    """The grid's."""
    cut: tuple[str, ...]
    stopped: bool
    silent: tuple[str, ...]
    """Sources that have not answered for too long."""
    faults: tuple[str, ...]
    has_plant: bool
    is_real: bool
    """Its meter is not the plant's."""
