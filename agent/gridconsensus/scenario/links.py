"""Checks a scenario's communication graph, and tells each agent its part of it."""

from collections.abc import Iterable
from typing import Any

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.errors import InputError, UnsupportedError
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.faults import Link, Network, islands_of, listed_links
from gridconsensus.protocol.wire import MOST_LINKS


def check_links(network: Network, grid: Grid) -> None:
    """Raises InputError for links that no method could use."""
    buses = {bus.id for bus in grid.buses}
    seen: set[tuple[str, str]] = set()
    if network.links == "complete" and len(buses) > MOST_LINKS:
        raise InputError(f"network.links: an agent takes {MOST_LINKS} links at most, so this grid cannot be complete")
    for number, link in enumerate(network.listed, 1):
        if unknown := set(link.between) - buses:
            raise InputError(f"network.links[{number}]: there is no bus {min(unknown)}")
        if seen.intersection(link.ways):
            raise InputError(f"network.links[{number}]: buses {' and '.join(link.between)} are linked already")
        seen.update(link.ways)


def check_method_on_links(algorithm: type[Algorithm[Any]], network: Network, grids: Iterable[Grid]) -> None:
    """`grids` are those of the phases, or at least each that has other lines."""
    if network.links is None:
        return
    if algorithm.models_lines:
        raise UnsupportedError(f"{algorithm.name} needs the lines themselves as its links, so leave out network.links")
    ways = {way for link in network.listed for way in link.ways}
    lone = min((way for way in ways if (way[1], way[0]) not in ways), default=None)
    if lone and (algorithm.needs_graph or not algorithm.takes_one_way_links):
        raise UnsupportedError(f"{algorithm.name} needs two-way links, but bus {lone[1]} cannot answer bus {lone[0]}")
    for grid in grids:
        if lone and (planned := next((unit for unit in grid.units if unit.is_planned), None)):
            raise UnsupportedError(f"the plan of unit {planned.id} needs two-way links")
        buses = [bus.id for bus in grid.buses]
        islands = islands_of(grid)
        island_of = {bus: number for number, island in enumerate(islands) for bus in island}
        for a, b in (link.between for link in listed_links(network.links, buses)) if len(islands) > 1 else ():
            if island_of[a] != island_of[b]:
                raise UnsupportedError(
                    f"buses {a} and {b} are linked, but in two islands, which their agents would balance as one"
                )


def own_networks(network: Network, grid: Grid) -> dict[str, Network]:
    """For each bus: the network with only the links that touch it."""
    own: dict[str, list[Link]] = {bus.id: [] for bus in grid.buses}
    if network.links is None:
        return dict.fromkeys(own, network)
    for link in listed_links(network.links, list(own)):
        for bus in link.between:
            own[bus].append(link)
    return {bus: network.model_copy(update={"links": tuple(links)}) for bus, links in own.items()}
