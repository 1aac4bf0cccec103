"""The payloads under `bus/<id>/`."""

from collections.abc import Collection
from functools import cached_property
from itertools import repeat
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field, model_validator

from gridconsensus.grid.fields import NonNegative, Number, Positive, Record
from gridconsensus.grid.limits import Bound
from gridconsensus.grid.model import Bus, Line
from gridconsensus.grid.terms import Needs
from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.protocol.attacks import Attack
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.forecasts import Forecast, Outlook
from gridconsensus.protocol.ledger import Row
from gridconsensus.protocol.wire import MOST_BUSES, MOST_LINKS, SPARSE, Count, Message, Name, Names, Part, Stamp, Text

MOST_FAULTS, MOST_ANSWERS = 20, 10


class Table(Part):
    """Columns of equal length, with one row for each bus. The row with the newest stamp wins."""

    row_type: ClassVar[type[Row]] = tuple

    buses: Annotated[tuple[Name, ...], Field(max_length=MOST_BUSES)] = ()
    stamps: tuple[Stamp, ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps

    @cached_property
    def rows(self) -> Collection[Row]:
        """Agents in one process share these tuples, which keeps thousands of them within the processor's cache."""
        return list(map(tuple.__new__, repeat(self.row_type), zip(*self.columns(), strict=True)))

    @model_validator(mode="after")
    def _columns_are_equally_long(self) -> Self:
        if len(set(map(len, self.columns()))) > 1:
            raise ValueError("the columns differ in length")
        return self


class GraphRow(NamedTuple):
    bus: str
    stamp: Stamp
    links: tuple[str, ...]


class Graph(Table):
    """Who is linked to whom. A bus is present while it can be reached along these links."""

    row_type = GraphRow
    links: tuple[Names, ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.links


class ForecastRow(NamedTuple):
    bus: str
    stamp: Stamp
    forecast: Forecast | None


class Forecasts(Table):
    row_type = ForecastRow
    forecasts: tuple[Forecast | None, ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.forecasts


class OutlookRow(NamedTuple):
    bus: str
    stamp: Stamp
    outlook: Outlook


class Outlooks(Table):
    row_type = OutlookRow
    outlooks: tuple[Outlook, ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.outlooks


class State(Message):
    """From a bus to its neighbours. Each algorithm adds its own keys."""

    algorithm: Annotated[str, Field(max_length=200)]
    stamp: Stamp
    """The counter rises with every state message."""
    hears: Names = ()
    """The neighbours that the sender hears. Two buses are linked while each hears the other."""
    busy: Annotated[bool, SPARSE] = False
    """Another message follows within a round, so neighbours wait for it before they step."""
    since: Count = 0
    """The tables hold every row that changed after the message with this counter; 0 if they are whole."""
    resend: Annotated[dict[Name, Count], Field(max_length=MOST_LINKS)] | None = None
    """Asks each named neighbour to answer now, with all that changed after the given counter."""
    probes: Annotated[Names, SPARSE] = ()
    """Neighbours that are overdue, and should answer now. Their messages may only be late, so it asks for no rows."""
    digest: Count | None = None
    """From a resting bus: the sum of the stamps in its graph and vector. It counts only where `checksum` is missing."""
    checksum: Count | None = None
    """From a resting bus: a weighted sum over all its tables. Resting neighbours that disagree exchange them whole."""
    graph: Graph | None = None
    forecasts: Forecasts | None = None
    """Only in a grid in which some bus has been given a forecast, as is the next."""
    outlooks: Outlooks | None = None


class Setpoint(Message):
    """From a bus to its equipment. A bus with units repeats it every heartbeat, or they trip."""

    stamp: Stamp
    p_mw: Annotated[dict[Name, Number], Field(max_length=MOST_LINKS)] = {}
    """For each unit; one that is left out keeps its setpoint."""
    running: Annotated[dict[Name, bool], Field(max_length=MOST_LINKS)] | None = None
    """For each unit with `commit`: whether it is to run. One that is off has a `p_mw` of 0."""
    shed_mw: NonNegative | None = None
    """How much of its load the bus is to do without. Only from a bus with `shed`."""
    poll: Annotated[bool, SPARSE] = False
    """Asks for a measurement, even if nothing has changed."""
    needs_flows: bool = True
    """False while linked to all its neighbours: a change of line flow alone then needs no measurement."""
    q_mvar: Annotated[dict[Name, Number], Field(max_length=MOST_LINKS)] | None = None
    """For each unit whose reactive output is dispatched."""
    v_pu: Annotated[dict[Name, Positive], Field(max_length=MOST_LINKS)] | None = None
    """For each unit whose voltage is dispatched."""
    clock_s: Number | None = None
    """To real equipment: the agent's wall clock in Unix time, against which its commands expire."""


class Addition(Record):
    """What a bus that the case never had brings to the grid."""

    bus: Bus
    lines: Annotated[tuple[Line, ...], Field(min_length=1, max_length=MOST_LINKS)]
    units: Annotated[tuple[Unit, ...], Field(max_length=MOST_LINKS)] = ()


class Status(Message):
    """Retained. The last will is the same message with `online` false."""

    online: bool
    neighbours: Names = ()
    """The far ends of its closed lines. They link to each other if it dies."""
    units: Names = ()
    started: Stamp = (0, 0)
    """[incarnation at start, random number]: of two agents with one id, the lower keeps it."""
    contests: Stamp | None = None
    """The `started` of an agent that took this id while it was in use, and must stand by."""
    adds: Addition | None = None
    takes_overrides: Annotated[bool, SPARSE] = False
    tie: Unit | None = None
    """Its tie to the utility, with limits less what its own bus needs. Its neighbours stand in for that if it dies."""


class Settings(Part, UnitSettings):
    """What an operator has changed about a unit."""

    model_config = ConfigDict(extra="ignore")


class UnitMeter(Part):
    p_mw: Number
    """Actual output, with its governor's answer to any imbalance."""
    governor_mw: Number | None = None
    """That answer: the part of `p_mw` that is no fault. For the unit that forms the grid, all of output − setpoint."""
    setpoint_mw: Number | None = None
    """The setpoint in force, from which a restarted agent carries on."""
    available: bool = True
    available_mw: Number | None = None
    """The most that it could give now, where the device knows."""
    energy_mwh: Number | None = None
    """Stored, in a storage unit."""
    running: bool | None = None
    """Whether a unit with `commit` is on. By default it is as it was told."""
    needs: Needs | None = None
    """They replace the unit's needs until the next: one for a car that has arrived, and none for one that has left."""
    taken_mwh: NonNegative | None = None
    """What it has taken towards the need whose window is open. By default the agent adds up `p_mw`."""
    settings: Settings | None = None
    """In force, where they differ from the agent's configuration."""
    delivery_factor: Number | None = None
    """Only where it differs from the bus's."""
    q_mvar: Number | None = None


class LineMeter(Part):
    to: Name
    flow_mw: Number
    """Leaving this bus."""
    loss_mw: Number = 0.0
    """I²R over the whole line."""
    current_pu: Number = 0.0
    id: Name | None = None
    """Tells parallel lines apart."""
    flow_mvar: Number | None = None
    """Leaving this bus."""
    rating_mva: Positive | None = None
    """In force, where it differs from the agent's configuration."""


class LimitSide(Part):
    """Names one row of a limit. A line may have two, since either end can be the more loaded."""

    kind: Bound
    id: Name
    """Of the line or bus."""
    end: Literal[0, 1] = 0
    """1 for the end at a line's second bus."""

    @property
    def name(self) -> tuple[Bound, str, int]:
        return self.kind, self.id, self.end


class LimitMeter(LimitSide):
    """A limit that is near enough to matter. Only a guard reads more than `slope`."""

    slope: Number = 0.0
    """The shift factor: how much nearer to the bound one more MW from this bus brings it, in MVA or p.u."""
    guards: Names = ()
    """The buses that can watch it, best first."""
    room: Number = 0.0
    """The headroom up to the bound; negative beyond it."""
    span: Positive = 1.0
    """The scale for tolerances: the rating, or 0.1 p.u."""
    penalty: Positive = 1.0
    """What the scenario says that each MVA or p.u. of excess costs per hour."""
    solved: bool = True
    """False while the power flow has no solution, and the figures are a rough guess."""
    buses: Annotated[tuple[Name, ...], Field(max_length=MOST_BUSES)] = ()
    """Those with running units."""
    factors: tuple[Number, ...] = ()
    """For each: its shift factor over its delivery factor."""
    outputs_mw: tuple[Number, ...] = ()
    """For each: its output in the same power flow."""

    @model_validator(mode="after")
    def _columns_are_equally_long(self) -> Self:
        if not len(self.buses) == len(self.factors) == len(self.outputs_mw):
            raise ValueError("the columns differ in length")
        return self


class Measurement(Message):
    """From the plant or a real meter to one bus."""

    stamp: Stamp
    load_mw: Number = 0.0
    load_mvar: Number | None = None
    shed_mw: NonNegative | None = None
    """Load that is being shed, and so is not in `load_mw`. By default what the last setpoint asked."""
    v_pu: Positive | None = None
    loss_mw: Number = 0.0
    """Lost at the bus itself: its shunt, or its part of constant or B-matrix losses."""
    units: Annotated[dict[Name, UnitMeter], Field(max_length=MOST_LINKS)] = {}
    lines: Annotated[tuple[LineMeter, ...], Field(max_length=MOST_LINKS)] | None = None
    """Every closed line. If left out, the agent takes lines and losses from `bus/<id>/lines`."""
    delivery_factor: Number | None = None
    """1 − ∂losses/∂injection. It comes from a model, as `limits` do. Either, if left out, comes from `lines`."""
    limits: Annotated[tuple[LimitMeter, ...], Field(max_length=MOST_BUSES)] | None = None
    """Present, even if empty, when the dispatch is to respect limits."""
    time_s: Number | None = None
    """The grid's clock, on which forecasts run. The plant sends it to grids with storage."""
    speed: Positive | None = None
    """How many times faster than real time that clock runs; by default 1."""
    forecast: Forecast | None = None
    """For this bus. It holds until the next, and one from the bus's own equipment beats the plant's."""
    follows: Count | None = None
    """The counter of the last setpoint that took effect, from which the agent learns the meter's lag."""
    exact: Annotated[bool, SPARSE] = False
    """The figures are computed and free of noise, and may come only on change. They are not filtered."""
    poll: Annotated[bool, SPARSE] = False
    """Asks for a setpoint, as a sign of life."""
    cut: Annotated[Names, SPARSE] = ()
    """Injected fault: neighbours to which the communication link is down."""
    stopped: Annotated[bool, SPARSE] = False
    """Injected fault: the agent plays dead."""
    attacks: Annotated[tuple[Attack, ...], Field(max_length=10), SPARSE] = ()
    """Injected fault, which only an agent that is configured as an attacker obeys."""

    def wanted_mw(self, told_to_shed_mw: float) -> float:
        """Its load with what is being shed, rounded so that shedding more does not look like a change."""
        shed_mw = told_to_shed_mw if self.shed_mw is None else self.shed_mw
        return float(f"{self.load_mw + shed_mw:.12g}") if shed_mw else self.load_mw


class LimitPrice(Part):
    kind: Bound
    id: Name
    """Of the line or bus."""
    price: float
    """The saving per hour if it were eased by one MVA or p.u."""


class Report(Message):
    """Retained, for observers, and sent only on change. No agent reads it and no dispatch depends on it."""

    stamp: Stamp
    steady: bool
    """The bus has nothing left to do."""
    price: float | None = Field(default=None, validation_alias="lambda", serialization_alias="lambda")
    nodal_price: float | None = None
    """What one more MWh of load at this bus would cost."""
    limits: Annotated[tuple[LimitPrice, ...], Field(max_length=MOST_BUSES)] | None = None
    """Those that it guards and that bind, and any `collapse`. Present, even if empty, when it respects limits."""
    mismatch_mw: float | None = None
    """Its estimate for all the buses that it sees."""
    bus_count: Count = 1
    links: Names = ()
    lost: Names = ()
    """Neighbours that have gone silent."""
    rounds: Count = 0
    waves: Count | None = None
    """Only under a method that works in waves."""
    messages: Count = 0
    """State messages published, without heartbeats at rest."""
    bytes: Count = 0
    rejected: Annotated[dict[Text, Count], Field(max_length=20)] | None = None
    """Messages dropped, by cause."""
    refused: Annotated[dict[Name, Text], Field(max_length=MOST_LINKS)] | None = None
    """Neighbours that are lost because their messages are dropped, and the cause."""
    warning: Text | None = None
    doubt: Text | None = None
    """Why the dispatch is not what its method promises, though it may be balanced."""
    faults: Annotated[tuple[Text, ...], Field(max_length=MOST_FAULTS), SPARSE] = ()
    """What is wrong with its units and meters."""
    deliverable_mw: Annotated[dict[Name, tuple[Number, Number]], Field(max_length=MOST_LINKS)] | None = None
    """The least and most that units can deliver now, where those are not their limits."""
    demand_mw: Number | None = None
    """What its method takes for its demand."""
    added_mw: Number | None = None
    """The part of that which is not from its meters, such as cover for a unit that falls short."""
    heard_mw: Annotated[dict[Name, Number], Field(max_length=MOST_LINKS)] | None = None
    """At rest: the demand that each neighbour has claimed, under a method whose messages show it."""
    overrides: Annotated[tuple[Event, ...], Field(max_length=MOST_LINKS), SPARSE] = ()
    """Those in force, oldest first."""
    answers: Annotated[dict[Text, Text | None], Field(max_length=MOST_ANSWERS)] | None = None
    """To its latest commands, by their ids: null if it was applied, or why not."""
    settings: Annotated[dict[Name, Settings], Field(max_length=MOST_LINKS)] | None = None
    """With no plant: its units' limits and prices, wherever they have come from."""

    def effort_since(self, before: "Report | None") -> tuple[int, int, int]:
        """Rounds, messages and bytes. Counts that have fallen are those of a restarted agent."""
        if before is None or self.rounds < before.rounds or self.messages < before.messages:
            return self.rounds, self.messages, self.bytes
        return self.rounds - before.rounds, self.messages - before.messages, self.bytes - before.bytes
