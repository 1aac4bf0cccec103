"""What a result keeps of how it came about: its scenario, and the rows that a recording would hold."""

from collections import defaultdict
from dataclasses import dataclass, field

from pydantic import BaseModel

from gridconsensus.observe.recording.format import Cell, Manifest, Table
from gridconsensus.scenario.model import Scenario


@dataclass
class History:
    """Stands in for a recording's folder. It takes no part in comparing results."""

    scenario: Scenario | None = field(default=None, compare=False)
    """None in a result that was read from JSON."""
    manifest: Manifest | None = field(default=None, compare=False)
    """None if nothing was played, as under `solve`."""
    rows: dict[Table, list[tuple[Cell, ...]]] = field(default_factory=lambda: defaultdict(list), compare=False)

    def add(self, table: Table, *row: Cell) -> None:
        self.rows[table].append(row)

    def flush(self) -> None:
        """There is no disk to reach."""

    def put(self, name: str, document: BaseModel) -> None:
        """The scenario and the result are at hand already."""
