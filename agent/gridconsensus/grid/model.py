"""A grid as plain, validated data."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import Id, NonNegative, Number, Positive, Record, one_of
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


class Line(Record):
    """A line or transformer. The agents at its ends are neighbours while it is closed."""

    between: tuple[Id, Id]
    r_pu: Number = 0.0
    x_pu: Number = 0.1
    b_pu: Number = 0.0
    """Total charging susceptance."""
    tap: Positive = 1.0
    """Turns ratio at the first bus."""
    shift_deg: Number = 0.0
    rating_mva: Positive | None = None
    """Flow above this gives a warning; it does not constrain the dispatch."""
    in_service: bool = True

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if self.between[0] == self.between[1]:
            raise ValueError(f"a line joins bus {self.between[0]} to itself")
        if self.r_pu == 0 and self.x_pu == 0:
            raise ValueError(f"line {'-'.join(self.between)} has no impedance")
        return self


class BMatrix(Record):
    """Kron's loss formula: base_mva × (pᵀ·b·p + b0·p + b00), with p per unit, in the order of the units."""

    b: tuple[tuple[Number, ...], ...]
    b0: tuple[Number, ...] = ()
    b00: Number = 0.0


Losses = Annotated[
    Literal["none", "ac", "b-matrix"] | NonNegative, one_of('"ac", "none", "b-matrix" or a number of MW')
]


class Grid(Record):
    """Buses, lines and units, and the way in which losses are computed."""

    buses: Annotated[tuple[Bus, ...], Field(min_length=1)]
    lines: tuple[Line, ...] = ()
    units: tuple[Unit, ...] = ()
    base_mva: Positive = 100.0
    losses: Losses = "ac"
    b_matrix: BMatrix | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for table, ids in (("buses", [bus.id for bus in self.buses]), ("units", [unit.id for unit in self.units])):
            for repeated, count in Counter(ids).most_common(1):
                if count > 1:
                    raise ValueError(f"{table}: the id {repeated} is used {count} times")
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
            size = len(self.units)
            sizes = {len(self.b_matrix.b), *map(len, self.b_matrix.b), len(self.b_matrix.b0) or size}
            if sizes != {size}:
                raise ValueError(f"b_matrix: b must be {size} × {size} and b0 of length {size}, one for each unit")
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
