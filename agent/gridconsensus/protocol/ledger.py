"""Consensus on the most up-to-date information (Binetti et al. 2014, equations 23 and 24), sent as changes."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, Generic, cast

from typing_extensions import TypeVar

from gridconsensus.protocol.wire import MOST_BUSES, Stamp

Row = tuple[Any, ...]
"""(bus, stamp, value, ...), in the order of a table's columns. A NamedTuple gives the values names."""
R = TypeVar("R", bound=Row, default=Row)

CHECKSUM_MODULUS = 2**32 - 5
"""A prime, so that no weight hides a difference."""
_BATCHES_KEPT = 12
"""More lets a longer gap be filled without the whole table, and costs memory."""
_ABSENT: Row = ("", (-1, 0))


class Identity:
    """A bus id and its present incarnation."""

    def __init__(self, bus: str, incarnation: int) -> None:
        self.bus, self.incarnation = bus, incarnation

    def outlive(self, incarnation: int) -> None:
        self.incarnation = max(self.incarnation, incarnation + 1)


class Ledger(Generic[R]):
    """The newest known row of each bus. A bus writes only its own.

    `columns` are the table's keys on the wire. `row_type` must be that of the Table which carries them.
    """

    def __init__(self, identity: Identity, columns: Sequence[str], row_type: type[R] | None = None) -> None:
        self.rows: dict[str, R] = {}
        """A bus's stamp here never falls."""
        self.unsent: dict[str, R] = {}
        """The rows that are owed to the neighbours: always some of `rows`."""
        self._identity = identity
        self._keys = ("buses", "stamps", *columns)
        self._row_type = cast(type[R], row_type or tuple)
        self._writes = 0
        self._batches: list[tuple[int, dict[str, R]]] = []
        """What went out in each recent message, by its counter, oldest first."""
        self._forgotten_up_to = 0
        """The counter of the newest batch that is no longer kept."""
        self._matched: tuple[object, int] = (None, 0)
        """The buses that were last found equal to the keys of `rows`, and how many. It only saves time."""

    @property
    def own(self) -> R | None:
        return self.rows.get(self._identity.bus)

    def write(self, *values: object) -> None:
        self._writes += 1
        bus, stamp = self._identity.bus, (self._identity.incarnation, self._writes)
        self.rows[bus] = self.unsent[bus] = tuple.__new__(self._row_type, (bus, stamp, *values))

    def of(self, buses: Mapping[str, object]) -> Collection[R] | None:
        """These buses' rows, or None if one has not arrived."""
        rows = self.rows
        # Rows are never removed one by one, so equal keys stay equal while both sizes do.
        known_to_match = buses is self._matched[0] and len(rows) == self._matched[1]
        if len(rows) == len(buses) and (known_to_match or rows.keys() == buses.keys()):
            self._matched = buses, len(rows)
            return rows.values()
        try:
            return list(map(rows.__getitem__, buses))
        except KeyError:
            return None

    def newer(self, rows: Iterable[R]) -> dict[str, R]:
        known = self.rows.get
        return {row[0]: row for row in rows if (old := known(row[0], _ABSENT)) is not row and row[1] > old[1]}

    def merge(self, newer: dict[str, R], relay: bool) -> None:
        if (forged := newer.pop(self._identity.bus, None)) is not None:
            # Only an earlier life or a forger can have written it. A new incarnation beats it everywhere.
            if forged[1][0] >= self._identity.incarnation:
                self._identity.outlive(forged[1][0])
            if own := self.own:
                self.write(*own[2:])
        self.rows.update(newer)
        if relay:
            self.unsent.update(newer)

    def trim(self, keep: Iterable[str]) -> None:
        """Rows of absent buses stay, for their return, until the table is implausibly large."""
        if len(self.rows) > MOST_BUSES:
            kept = [bus for bus in keep if bus in self.rows][:MOST_BUSES]
            self.rows = {bus: self.rows[bus] for bus in kept}
            self._matched = None, 0
            self.unsent = {bus: row for bus, row in self.unsent.items() if bus in self.rows}

    def owe_everything(self) -> None:
        self.unsent = dict(self.rows)

    def close_batch(self, counter: int) -> None:
        """Record that the unsent rows go out first in the message with this counter."""
        if self.unsent:
            self._batches.append((counter, self.unsent))
            self.unsent = {}
            if len(self._batches) > _BATCHES_KEPT:
                self._forgotten_up_to = self._batches.pop(0)[0]

    def table_since(self, counter: int) -> dict[str, Any]:
        """The rows that changed after that message, as a Table's keys; all rows if that is 0 or too long ago."""
        if counter == 0 or counter < self._forgotten_up_to:
            rows = self.rows
        elif not self._batches or self._batches[-1][0] <= counter:
            return {}
        elif len(self._batches) == 1 or self._batches[-2][0] <= counter:
            rows = self._batches[-1][1]
        else:
            rows = {}
            for sent_in, batch in self._batches:
                if sent_in > counter:
                    rows.update(batch)
        if not rows:
            return {}
        listed = list(rows.values())
        return dict(zip(self._keys, zip(*listed, strict=True), strict=True), rows=listed)

    def digest(self, buses: Iterable[str]) -> int:
        """The sum of both parts of these buses' stamps, modulo 2³². Opposite lags cancel in it: see `checksum`."""
        stamps: Iterable[Stamp] = map(itemgetter(1), filter(None, map(self.rows.get, buses)))
        return sum(map(sum, stamps)) % 2**32

    def checksum(self, name: str, buses: Iterable[str]) -> int:
        """These buses' stamps, each with a weight of its own that follows from its id and the table's name."""
        rows = filter(None, map(self.rows.get, buses))
        terms: Iterable[int] = (_weight(name, row[0]) * (row[1][0] * 65537 + row[1][1]) for row in rows)
        return sum(terms) % CHECKSUM_MODULUS


@lru_cache(maxsize=1 << 16)
def _weight(table: str, bus: str) -> int:
    return zlib.crc32(f"{table}/{bus}".encode())
