"""Graph discovery (Guo et al. 2016, algorithm 1): a bus is present while gossiped links lead to it."""

from collections.abc import Iterable

from gridconsensus.protocol.bus_messages import GraphRow
from gridconsensus.protocol.ledger import Identity, Ledger

_LONGEST_DETOUR = 4
"""In hops, around a bus that stays silent. More saves messages, and makes news take longer to cross the grid."""


class Membership:
    def __init__(self, identity: Identity) -> None:
        self.ledger = Ledger(identity, ("links",), GraphRow)
        self.present: dict[str, int] = {}
        """Each bus that links lead to, with its distance. It is replaced, not changed, once the graph is complete."""
        self.eccentricity = 0
        self.epoch = 0
        self.is_relay = True
        """Rows need this bus to pass them on, as of the last complete graph."""
        self._bus = identity.bus
        self._missing = {identity.bus}
        """Buses that a present one is linked to, and whose own rows have not come."""
        self._mutual = False
        self._changed: set[str] = set()
        """Buses whose rows are newer than the last search."""

    @property
    def complete(self) -> bool:
        """Every link is confirmed by both its ends, so no bus's row dates from before a change that others reflect."""
        return not self._missing and self._mutual

    @property
    def has_changed(self) -> bool:
        return bool(self._changed)

    def links_of(self, bus: str) -> tuple[str, ...]:
        return self.ledger.rows[bus].links

    def announce(self, links: tuple[str, ...]) -> None:
        own = self.ledger.own
        if own is None or own.links != links:
            self.ledger.write(links)
            self._changed.add(self._bus)

    def note(self, buses: Iterable[str]) -> None:
        self._changed.update(buses)

    def refresh(self) -> None:
        if not self._changed:
            return
        changed, self._changed = self._changed, set()
        if self._missing and self.present.keys().isdisjoint(changed):
            # While the graph only grows, as at start-up, extend the search: repeating it would cost n² for each bus.
            self._search(sorted(self._missing & changed))
            if self._missing:
                return
        self.present, self._missing = {}, set()
        self._search([self._bus])
        self.eccentricity = max(self.present.values(), default=0)
        self.epoch = self.ledger.digest(self.present)
        rows = self.ledger.rows
        self._mutual = not self._missing and all(
            bus in rows[other].links for bus in self.present for other in rows[bus].links
        )
        if self._mutual:
            self.is_relay = not all(map(self._has_detours, rows[self._bus].links))

    def _has_detours(self, neighbour: str) -> bool:
        """To all our other neighbours, through buses that outrank us (Wu and Dai 2004, the coverage condition).

        Such a bus may be silent too, but only for one that outranks it in turn. So a way is always left.
        """
        rows, own = self.ledger.rows, self._bus
        rank, ring, reached = (len(rows[own].links), own), {neighbour}, {neighbour}
        for _ in range(_LONGEST_DETOUR):
            further = {far for bus in ring for far in rows[bus].links} - reached
            reached |= further
            ring = {bus for bus in further if (len(rows[bus].links), bus) > rank}
        return reached.issuperset(rows[own].links)

    def _search(self, frontier: list[str]) -> None:
        rows, present, missing = self.ledger.rows, self.present, self._missing
        hops = 0
        while frontier:
            further: list[str] = []
            for bus in frontier:
                if bus in present:
                    continue
                if (row := rows.get(bus)) is None:
                    missing.add(bus)
                else:
                    present[bus] = hops
                    further += row.links
            frontier, hops = further, hops + 1
        missing -= {bus for bus in missing if bus in present}
