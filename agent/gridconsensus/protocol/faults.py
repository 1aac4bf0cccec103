"""A model of the network between agents: who talks to whom, and what happens to their messages."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations
from random import Random
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from gridconsensus.grid.equipment import Delay
from gridconsensus.grid.fields import Id, NonNegative, Positive, Record
from gridconsensus.grid.model import Grid

Probability = Annotated[NonNegative, Field(le=1)]


class Link(Record):
    """A way for messages between two buses, which need have no line between them."""

    between: tuple[Id, Id]
    one_way: bool = False
    """From the first to the second."""
    drop: Probability | None = None
    """In place of the network's, as is the next."""
    delay_s: Delay | None = None
    every_s: Annotated[Positive, Field(le=60)] | None = None
    """It comes and goes with this period."""
    up: tuple[Probability, Probability] | None = None
    """From and until which share of that period it is there. What is sent outside arrives when it next is."""

    @model_validator(mode="before")
    @classmethod
    def _takes_a_pair(cls, keys: object) -> object:
        return {"between": keys} if isinstance(keys, list | tuple) else keys

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.between[0] == self.between[1]:
            raise ValueError(f"bus {self.between[0]} cannot be linked to itself")
        if (self.every_s is None) != (self.up is None) or (self.up and self.up[0] >= self.up[1]):
            raise ValueError("a link that comes and goes needs every_s, and up = [from, until] with from before until")
        return self

    @property
    def ways(self) -> tuple[tuple[str, str], ...]:
        """Each is (sender, receiver)."""
        return (self.between,) if self.one_way else (self.between, (self.between[1], self.between[0]))

    def wait_s(self, clock_s: float) -> float:
        """Until it is up."""
        if not (self.every_s and self.up):
            return 0.0
        since_up = (clock_s / self.every_s - self.up[0]) % 1
        return 0.0 if since_up < self.up[1] - self.up[0] else (1 - since_up) * self.every_s


Shape = Literal["ring", "complete"]
Links = Shape | tuple[Link, ...]


def _parsed(links: object) -> object:
    """So that an error speaks of the one form that was meant."""
    if isinstance(links, str) and links not in ("ring", "complete"):
        raise ValueError(f'give "ring", "complete" or a list of links, not {links[:40]!r}')
    return links if links is None or isinstance(links, str) else TypeAdapter(tuple[Link, ...]).validate_python(links)


def listed_links(links: Links, buses: Sequence[str]) -> Iterator[Link]:
    """A ring goes through the buses in their order."""
    if not isinstance(links, str):
        return iter(links)
    is_ring = links == "ring" and len(buses) > 2
    pairs = zip(buses, [*buses[1:], buses[0]], strict=True) if is_ring else combinations(buses, 2)
    return (Link.model_construct(between=pair) for pair in pairs)


class Network(Record):
    """Faults that each state message meets on each link. Meters and setpoints are local, so they are spared."""

    drop: Probability = 0.0
    """Probability of loss."""
    duplicate: Probability = 0.0
    """Probability of arriving twice."""
    delay_s: Delay = 0.0
    jitter_s: Delay = 0.0
    """A further delay, uniform between zero and this, which also reorders messages."""
    links: Annotated[Links | None, BeforeValidator(_parsed)] = None
    """Who talks to whom, in place of the lines. An agent is told its own, as a list."""

    @property
    def listed(self) -> tuple[Link, ...]:
        """Those that may have keys of their own."""
        return self.links if isinstance(self.links, tuple) else ()

    @property
    def is_lossy(self) -> bool:
        return bool(self.drop) or any(link.drop for link in self.listed)

    @property
    def lag_s(self) -> float:
        """The longest that a message can take."""
        own = ((link.delay_s or self.delay_s) + (link.every_s or 0.0) for link in self.listed)
        return max([self.delay_s, *own]) + self.jitter_s

    @property
    def is_perfect(self) -> bool:
        return not (self.is_lossy or self.duplicate or self.lag_s)


class Channels:
    """Plays a network's faults."""

    def __init__(self, network: Network, random: Random) -> None:
        self._network, self._random = network, random
        self._links = {way: link for link in network.listed for way in link.ways}

    def delays(self, sender: str, receiver: str, clock_s: float) -> list[float]:
        """After how long each copy of one message arrives. All hosts must share the clock."""
        network, random, link = self._network, self._random, self._links.get((sender, receiver))
        if random.random() < (network.drop if link is None or link.drop is None else link.drop):
            return []
        delay_s = network.delay_s if link is None or link.delay_s is None else link.delay_s
        delay_s += link.wait_s(clock_s) if link else 0.0
        copies = 2 if random.random() < network.duplicate else 1
        return [delay_s + network.jitter_s * random.random() for _ in range(copies)]


def parts_of(buses: Sequence[str], ways: Sequence[tuple[str, str]]) -> list[list[str]]:
    """The groups in which each bus can reach every other, largest first."""
    onward: dict[str, list[str]] = {bus: [] for bus in buses}
    back: dict[str, list[str]] = {bus: [] for bus in buses}
    for sender, receiver in ways:
        onward[sender].append(receiver)
        back[receiver].append(sender)
    parts: list[list[str]] = []
    place = {bus: number for number, bus in enumerate(buses)}
    for bus in buses:
        if bus in place:
            parts.append(sorted(_reach(bus, onward) & _reach(bus, back), key=place.__getitem__))
            for member in parts[-1]:
                del place[member]
    return sorted(parts, key=len, reverse=True)


def islands_of(grid: Grid) -> list[list[str]]:
    closed = [(a, b) for line in grid.lines if line.in_service for a, b in permutations(line.between)]
    return parts_of([bus.id for bus in grid.buses], closed)


def _reach(start: str, steps: dict[str, list[str]]) -> set[str]:
    found, queue = {start}, [start]
    for bus in queue:
        queue += (new := set(steps[bus]) - found)
        found |= new
    return found
