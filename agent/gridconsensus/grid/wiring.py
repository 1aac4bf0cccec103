"""A bus's own corner of the grid's model."""

from collections.abc import Iterable
from random import Random
from typing import Self

from pydantic import model_validator

from gridconsensus.grid.fields import Positive, Record
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Bus, Grid, Line


class Wiring(Record):
    """A bus and the lines that end at it, with the terms of the dispatch, which are the same at every bus."""

    bus: Bus
    lines: tuple[Line, ...] = ()
    base_mva: Positive = 100.0
    reactive: bool = False
    limits: Limits | None = None
    lossless: bool = False
    """The grid has no AC model: flows are active power alone, and there are no voltages."""

    @classmethod
    def of(cls, bus: Bus, lines: Iterable[Line], grid: Grid, limits: Limits | None) -> Self:
        return cls(
            bus=bus,
            lines=tuple(lines),
            base_mva=grid.base_mva,
            reactive=bool(grid.reactive),
            limits=limits,
            lossless=grid.losses != "ac",
        )

    @model_validator(mode="after")
    def _holds_only_its_own_lines(self) -> Self:
        for line in self.lines:
            if self.bus.id not in line.between:
                raise ValueError(f"line {'-'.join(line.between)} does not end at bus {self.bus.id}")
            if line.is_in_ohms:
                raise ValueError(f"line {'-'.join(line.between)}: give r_pu and x_pu here, not ohms")
        return self


def wirings_of(grid: Grid, limits: Limits | None, line_data_error: float = 0.0, seed: int = 0) -> dict[str, Wiring]:
    """By bus. Both ends of a line are told the same figures, however wrong."""
    lines: dict[str, list[Line]] = {bus.id: [] for bus in grid.buses}
    for line in grid.lines:
        if line_data_error:
            random = Random(f"{seed}/line/{line.id}")
            r_pu, x_pu = (z_pu * (1 + line_data_error * random.uniform(-1, 1)) for z_pu in (line.r_pu, line.x_pu))
            line = line.model_copy(update={"r_pu": r_pu, "x_pu": x_pu})
        for end in line.between:
            lines[end].append(line)
    return {bus.id: Wiring.of(bus, lines[bus.id], grid, limits) for bus in grid.buses}
