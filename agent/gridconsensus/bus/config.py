"""All that an agent is told."""

from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from gridconsensus.algorithms.registry import DEFAULT_ALGORITHM
from gridconsensus.grid.fields import Id, Record
from gridconsensus.grid.model import Bus, Line
from gridconsensus.grid.terms import Sheds
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.site import SiteConfig
from gridconsensus.protocol.timing import Timing


class NewBus(Record):
    """The physical side of a bus that the plant does not know yet."""

    bus: Bus
    lines: tuple[Line, ...]


class AgentConfig(Record):
    """Its own bus, units and neighbours, and nothing about the rest of the grid."""

    SHARED: ClassVar = ("algorithm", "options", "timing", "network")
    """What all agents of a grid have in common."""

    version: Literal[1] = 1
    bus: Id
    neighbours: tuple[Id, ...] = ()
    units: tuple[Unit, ...] = ()
    algorithm: str = DEFAULT_ALGORITHM
    options: dict[str, Any] = {}
    timing: Timing = Timing()
    network: Network = Network()
    new: NewBus | None = None
    attacker: Literal[True] | None = None
    """For a study: it misbehaves when the plant tells it to."""
    defence: Literal[False] | None = None
    """For a study: it does not take up demand that only its governors show."""
    shed: Sheds | None = None
    """Shares of its load that may go without."""
    wiring: Wiring | None = None
    """Only under a method that models lines, or for a plan within limits."""
    site: SiteConfig | None = None

    @model_validator(mode="after")
    def _holds_only_its_own_data(self) -> Self:
        if self.bus in self.neighbours:
            raise ValueError(f"bus {self.bus} cannot be its own neighbour")
        if isinstance(self.network.links, str) or any(self.bus not in link.between for link in self.network.listed):
            raise ValueError(f"network.links must list only the links of bus {self.bus}; no bus can join such a grid")
        for unit in self.units:
            if unit.bus != self.bus:
                raise ValueError(f"unit {unit.id} is at bus {unit.bus}, not at bus {self.bus}")
        if len({unit.id for unit in self.units}) < len(self.units):
            raise ValueError("two units have the same id")
        if self.wiring and self.wiring.bus.id != self.bus:
            raise ValueError(f"the wiring is that of bus {self.wiring.bus.id}, not of bus {self.bus}")
        return self

    def wired_like(self, other: Wiring | None) -> Self:
        """A new bus, with its own lines under the terms that another bus of the grid has."""
        if other is None or self.new is None:
            return self
        return self.model_copy(update={"wiring": other.model_copy(update=dict(self.new))})
