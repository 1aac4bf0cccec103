"""A grid as plain, validated data."""

from collections import Counter
from itertools import count
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import LARGEST_NUMBER, Id, NonNegative, Number, Positive, Record, one_of
from gridconsensus.grid.terms import Sheds
from gridconsensus.grid.units import Unit


class Bus(Record):
    """A node of the grid, with one agent."""

    id: Id
    name: Annotated[str, Field(max_length=200)] = ""
    """Free text, for display."""
    load_mw: Number = 0.0
    load_mvar: Number = 0.0
    shunt_mw: Number = 0.0
    """Consumed at 1 p.u.; counts as a loss."""
    shunt_mvar: Number = 0.0
    """Injected at 1 p.u."""
    v_pu: Positive = 1.0
    """First guess for the power flow."""
    angle_deg: Number = 0.0
    """First guess for the power flow."""
    kv: Positive | None = None
    """Nominal voltage between phases; lines given in ohms need it."""
    v_min_pu: NonNegative | None = None
    """A bound under `--limits voltages`, unless a unit holds this bus's voltage. `--reactive` dispatches a held
    voltage within the bounds."""
    v_max_pu: Positive | None = None
    """As `v_min_pu`."""
    shed: Sheds | None = None
    """Shares of its load that may go without, each at a price."""

    @model_validator(mode="after")
    def _bounds_are_ordered(self) -> Self:
        if self.v_min_pu is not None and self.v_max_pu is not None and self.v_min_pu > self.v_max_pu:
            raise ValueError(f"bus {self.id}: v_min_pu {self.v_min_pu:g} is above v_max_pu {self.v_max_pu:g}")
        return self


class Line(Record):
    """A line or transformer. The agents at its ends are neighbours while it is closed."""

    id: Id | None = None
    """By default its position among the grid's lines, from 1."""
    between: tuple[Id, Id]
    r_pu: Number = 0.0
    x_pu: Number = 0.1
    """With `r_pu` also 0, the line is a bus coupler, such as a closed switch."""
    r_ohm: Number | None = None
    """For each phase, in place of `r_pu` and `x_pu`. The grid converts ohms with the `kv` of the line's buses."""
    x_ohm: Number | None = None
    """As `r_ohm`. Where only one of the two is given, the other is 0."""
    b_pu: Number = 0.0
    """Total charging susceptance."""
    g_pu: Number | None = None
    """Total shunt conductance, such as a transformer's iron; counts as a loss."""
    tap: Positive = 1.0
    """Turns ratio at the first bus."""
    shift_deg: Number = 0.0
    rating_mva: Positive | None = None
    """At either end. Under `--limits lines` it bounds the dispatch; otherwise flow above it gives a warning."""
    angle_min_deg: Number | None = None
    """Under `--limits angles`, the least by which the first bus's voltage may lead the second's."""
    angle_max_deg: Number | None = None
    """As `angle_min_deg`."""
    in_service: bool = True

    @model_validator(mode="before")
    @classmethod
    def _ohms_replace_the_default_reactance(cls, data: object) -> object:
        if isinstance(data, dict) and (data.get("r_ohm") is not None or data.get("x_ohm") is not None):
            return {"x_pu": 0.0, **data}
        return data

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if self.between[0] == self.between[1]:
            raise ValueError(f"a line joins bus {self.between[0]} to itself")
        if self.is_in_ohms and (self.r_pu or self.x_pu):
            raise ValueError(f"line {'-'.join(self.between)}: give r_ohm and x_ohm, or r_pu and x_pu, but not both")
        least, most = self.angle_min_deg, self.angle_max_deg
        if least is not None and most is not None and least > most:
            raise ValueError(f"line {'-'.join(self.between)}: angle_min_deg {least:g} is above angle_max_deg {most:g}")
        return self

    @property
    def is_in_ohms(self) -> bool:
        """Never so in a grid."""
        return self.r_ohm is not None or self.x_ohm is not None


class BMatrix(Record):
    """Kron's loss formula: base_mva × (pᵀ·b·p + b0·p + b00), with p per unit, in the order of the units."""

    b: tuple[tuple[Number, ...], ...]
    b0: tuple[Number, ...] = ()
    b00: Number = 0.0


Losses = Annotated[
    Literal["none", "ac", "b-matrix"] | NonNegative, one_of('"ac", "none", "b-matrix" or a number of MW')
]


class Grid(Record):
    """Buses, lines and units, and the way in which losses are computed. Its lines all have ids and are per unit."""

    buses: Annotated[tuple[Bus, ...], Field(min_length=1)]
    lines: tuple[Line, ...] = ()
    units: tuple[Unit, ...] = ()
    base_mva: Positive = 100.0
    losses: Losses = "ac"
    b_matrix: BMatrix | None = None
    reactive: Literal[True] | None = None
    """Reactive power is dispatched too, and a unit at its reactive limit lets go of its voltage."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for table, records in (("buses", self.buses), ("lines", self.lines), ("units", self.units)):
            for repeated, uses in Counter(record.id for record in records if record.id).most_common(1):
                if uses > 1:
                    raise ValueError(f"{table}: the id {repeated} is used {uses} times")
        known = {bus.id for bus in self.buses}
        for number, line in enumerate(self.lines, 1):
            for end in line.between:
                if end not in known:
                    raise ValueError(f"lines[{number}].between: there is no bus {end}")
        for number, unit in enumerate(self.units, 1):
            if unit.bus not in known:
                raise ValueError(f"units[{number}].bus: there is no bus {unit.bus}")
        if self.losses == "b-matrix":
            if self.b_matrix is None:
                raise ValueError('losses = "b-matrix" needs a [b_matrix] table')
            if shedding := next((bus.id for bus in self.buses if bus.shed), None):
                raise ValueError(f"bus {shedding}: a B-matrix does not say how shed load changes the losses")
            size = len(self.units)
            sizes = {len(self.b_matrix.b), *map(len, self.b_matrix.b), len(self.b_matrix.b0) or size}
            if sizes != {size}:
                raise ValueError(f"b_matrix: b must be {size} × {size} and b0 of length {size}, one for each unit")
        return self

    @model_validator(mode="after")
    def _complete_lines(self) -> Self:
        kv = {bus.id: bus.kv for bus in self.buses}
        taken = {line.id for line in self.lines}
        lines, last = [], 0
        for number, line in enumerate(self.lines, 1):
            update = _per_unit(line, f"lines[{number}]", kv, self.base_mva) if line.is_in_ohms else {}
            if line.id is None:
                last = next(free for free in count(max(number, last + 1)) if str(free) not in taken)
                update["id"] = str(last)
            lines.append(line.model_copy(update=update) if update else line)
        self.__dict__["lines"] = tuple(lines)  # frozen, but still being built
        return self

    @property
    def demand_mw(self) -> float:
        return sum(bus.load_mw for bus in self.buses)

    def neighbours(self) -> dict[str, list[str]]:
        """For each bus, the buses at the far ends of its closed lines."""
        found: dict[str, dict[str, None]] = {bus.id: {} for bus in self.buses}
        for line in self.lines:
            if line.in_service:
                a, b = line.between
                found[a][b] = found[b][a] = None
        return {bus: list(others) for bus, others in found.items()}

    def with_load_scaled(self, factor: float) -> Self:
        buses = tuple(
            bus.model_copy(update={"load_mw": bus.load_mw * factor, "load_mvar": bus.load_mvar * factor})
            for bus in self.buses
        )
        return self.model_copy(update={"buses": buses})


def _per_unit(line: Line, place: str, kv: dict[str, float | None], base_mva: float) -> dict[str, object]:
    """The keys that put a line's ohms into per unit."""
    first, second = (kv[end] for end in line.between)
    if first is None or second is None:
        raise ValueError(f"{place}: r_ohm and x_ohm need the kv of bus {line.between[first is not None]}")
    if first != second:
        raise ValueError(f"{place}: ohms are ambiguous between {first:g} kV and {second:g} kV; give r_pu and x_pu")
    r_pu, x_pu = ((ohm or 0.0) * base_mva / first / first for ohm in (line.r_ohm, line.x_ohm))
    if max(abs(r_pu), abs(x_pu)) > LARGEST_NUMBER:
        raise ValueError(f"{place}: its impedance is out of range at {first:g} kV")
    return {"r_pu": r_pu, "x_pu": x_pu, "r_ohm": None, "x_ohm": None}
