"""What an algorithm is given and what it returns. The bus does the rest: links, pacing, limits and meters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Annotated, Any, ClassVar, Generic, Literal, Protocol, TypeVar

from pydantic import Field

from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.fields import Number, Record
from gridconsensus.grid.model import Grid
from gridconsensus.grid.sizes import power_text
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.bus_messages import LimitMeter, LimitPrice, Measurement, State, Table
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.timing import Timing

S = TypeVar("S", bound=State)

AT_LIMITS = "with every unit at its"
"""In the warning of an agent whose units cannot balance the demand."""


class KnownGraph(Protocol):
    """The communication graph, as this bus has discovered it from its neighbours."""

    @property
    def present(self) -> Mapping[str, int]:
        """Each reachable bus, itself included, and its distance in hops; partial or empty until the view is whole."""

    @property
    def eccentricity(self) -> int: ...

    @property
    def epoch(self) -> int:
        """Equal at all buses that know the same graph; it changes whenever a link does."""

    def links_of(self, bus: str) -> tuple[str, ...]: ...


@dataclass(slots=True)
class View:
    """All that a bus knows when it steps."""

    units: tuple[Unit, ...]
    """Its available units, with the limits and costs that hold now. The tuple is replaced when any of that changes."""
    setpoints_mw: Mapping[str, float]
    """As last sent, after limits and ramps."""
    demand_mw: float
    """Its load and share of losses, and the flow on its lines to buses that it is not linked to."""
    delivery_factors: Mapping[str, float]
    """For each unit; 1 if the meter gives none."""
    measured: bool
    """A measurement has arrived since the last step."""
    meter_lag: int
    """Setpoints sent since the one that the latest measurement reflects."""
    heard_rows: bool
    """A table has taken rows from a neighbour since the last step."""
    links: tuple[str, ...]
    """Its live neighbours."""
    graph: KnownGraph
    whole: bool
    """The graph has no loose ends. Until then setpoints are ignored."""
    time_s: float = 0.0
    """On the agent's own clock, which no other shares."""
    timing: Timing = field(default_factory=Timing)
    limits: tuple[LimitMeter, ...] | None = None
    """Its readings of line and voltage limits, if the dispatch is to respect them."""
    noise: float = 0.0
    """Of its meters, as a share of what they read. The figures above are filtered, but no more exact for it."""
    wiring: Wiring | None = None
    """Its bus and lines, for a method that models them. The next three are for such a method too."""
    load_mva: complex = 0j
    """`demand_mw` without losses and flows, and its reactive load."""
    meter: Measurement | None = None
    """As it came, unfiltered."""
    network: Measurement | None = None
    """The one that holds its lines: the same, unless real equipment stands beside a plant."""
    listeners: tuple[str, ...] = ()
    """Those that hear it: the same as `links`, unless some are one-way."""
    coasted: int = 0
    """Rounds since the last step in which the bus only passed rows on: see `Step.may_coast`."""
    is_relay: bool = True
    """Else other buses carry the rows around it, and it passes them on only when it speaks anyway."""

    def periods_since(self, time_s: float) -> float:
        return (self.time_s - time_s) / self.timing.period_s


@dataclass(slots=True)
class Step:
    """The result of one round."""

    setpoints_mw: Mapping[str, float] | None = None
    """None holds them."""
    steady: bool = True
    """Nothing would change by stepping again before there is news."""
    speak: bool = False
    """Send `say()` to the neighbours. Changed ledger rows go out in any case."""
    wants_measurement: bool = False
    price: float | None = None
    """For observers."""
    mismatch_mw: float | None = None
    """For observers: its estimate for the whole grid."""
    warning: str | None = None
    unhurried: bool = False
    """Its next step may come some periods later, unless there are rows to pass on or a measurement arrives."""
    congestion_price: float = 0.0
    """For observers: what limits take off the price of a MWh at this bus."""
    limit_prices: tuple[LimitPrice, ...] | None = None
    """For observers: of the limits that this bus guards, those that bind. None if it respects no limits."""
    bus_count: int | None = None
    """For observers, from a method that does without the graph: how many buses it is dispatched with."""
    idle_s: float | None = None
    """From a method that is not steady: it needs no step for this long, unless there is news."""
    rounds: int = 1
    """How many it counts as. A prompt method counts the hops that its messages need, to be comparable with others."""
    waves: int = 0
    """Passes over the whole grid that the bus has joined in this step."""
    dispatched: bool = False
    """Its own part is done, so a phase need not wait while it only passes rows on. Set it only if any row that could
    still move a setpoint shows as an imbalance meanwhile."""
    q_mvar: Mapping[str, float] | None = None
    """Reactive setpoints by unit, which go out with `setpoints_mw`, as the next do."""
    v_pu: Mapping[str, float] | None = None
    nodal_price: float | None = None
    """For observers, from a method that finds it with no delivery factor."""
    doubt: str | None = None
    """Why its dispatch is not what it promises. The phase's result says so, and has not converged."""
    may_coast: int = 0
    """For up to so many rounds in which rows come and nothing else changes, pass them on without a step."""


class Algorithm(ABC, Generic[S]):
    """One bus's part in a method. It is made anew whenever its agent starts."""

    name: ClassVar[str]
    state_model: ClassVar[type[State]] = State
    options_model: ClassVar[type[Record]] = Record
    private: ClassVar[bool] = False
    """Costs must never leave the bus, not even to tell the plant of a new unit."""
    paced: ClassVar[bool] = True
    """After it speaks, its neighbours wait for its next message. False for a method that speaks now and then."""
    staggered: ClassVar[bool] = False
    """Neighbours step at different moments of the period, so that a row can cross several links in one round."""
    respects_limits: ClassVar[bool] = False
    """It can keep lines and voltages within their limits."""
    promise: ClassVar[Literal["optimum", "equal-costs"] | None] = None
    """Where it ends: at the optimum with losses, or at equal incremental costs. A dearer result gets a warning."""
    prompt: ClassVar[bool] = False
    """It steps as soon as there is news, not once a period, and so must pace itself. It cannot have ledgers."""
    needs_graph: ClassVar[bool] = True
    """If false, no graph is gossiped. `View.graph` is then empty, and `whole` speaks of the bus's own links alone."""
    models_lines: ClassVar[bool] = False
    """It gets `View.wiring` and every reading, with which it can dispatch reactive power and keep angles."""
    takes_one_way_links: ClassVar[bool] = False
    """It needs no answer from those who hear it. It then does without the graph and without ledgers."""

    ledger: Ledger[Any] | None = None
    """If set, the bus gossips it reliably; `state_model` must then be a Table with the same columns."""
    tables: Mapping[str, Ledger[Any]] = MappingProxyType({})
    """More ledgers to gossip. Each name is a key of `state_model` that holds a Table, or None."""

    def __init__(self, identity: Identity, options: Any) -> None:
        self.bus = identity.bus
        self.options = options

    @classmethod
    def check_unit(cls, unit: Unit) -> None:
        """Raise UnsupportedError, naming the unit, if the method cannot dispatch it."""

    @classmethod
    def takes_any_unit(cls) -> bool:
        return cls.check_unit.__func__ is Algorithm.check_unit.__func__  # type: ignore[attr-defined]

    @classmethod
    def check_grid(cls, grid: Grid) -> None:
        """The same for a whole scenario, before it starts. No agent ever calls this."""
        for unit in grid.units:
            if unit.in_service:
                cls.check_unit(unit)

    def hear(self, neighbour: str, state: S) -> bool:
        """Take a neighbour's newest message; return whether it calls for a step."""
        return False

    @abstractmethod
    def step(self, view: View) -> Step: ...

    def demands_heard(self, neighbours: tuple[str, ...]) -> Mapping[str, float] | None:
        """The demand that each has claimed, if its messages show that. The judge holds it against the meters."""
        return None

    def say(self) -> dict[str, Any]:
        """This method's keys in the next state message. Heartbeats repeat them."""
        return {}


class MismatchState(State, Table):
    """A price and the timestamped mismatch vector. Rows that have not changed are left out."""

    price: Annotated[Number | None, Field(validation_alias="lambda", serialization_alias="lambda")] = None
    mismatch_mw: tuple[Number, ...] = ()
    """Each bus's load and share of losses, less its setpoints."""


def require_quadratic(unit: Unit, algorithm: str) -> None:
    """For methods that divide by the quadratic coefficient. A fixed unit needs none, and storage is given one."""
    terms = unit.quadratic()
    if unit.range_mw > 0 and not unit.storage and (terms is None or terms[0] == 0):
        flaw = "its cost is not quadratic" if terms is None else "its cost has no quadratic term"
        raise UnsupportedError(
            f"{algorithm} cannot dispatch unit {unit.id} at bus {unit.bus}: {flaw}; offer-consensus can"
        )


def balance_warning(unmet_mw: float) -> str:
    state = f"short {AT_LIMITS} most" if unmet_mw > 0 else f"over {AT_LIMITS} least"
    return f"{power_text(abs(unmet_mw))} {state}"
