"""What a result keeps of how it came about: its scenario, and the rows that a recording would hold."""

from collections import defaultdict
from dataclasses import dataclass, field

from pydantic import BaseModel

from gridconsensus.observe.recording import format as files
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
    _places: dict[tuple[Table, Cell], list[int]] = field(default_factory=dict, compare=False)
    """Under a profile: where this phase's rows of each curve are."""
    _has_profile: bool = field(default=False, compare=False)

    def add(self, table: Table, *row: Cell) -> None:
        """A profile may have thousands of phases, so of each it keeps only where the curves came to rest."""
        if table in (files.PHASE_BUSES, files.PHASE_UNITS, files.PHASE_LINES, files.ALARMS):  # the result has them
            return
        rows, key = self.rows[table], row[1]
        if table is files.PLANT and (table, key) not in self._places:  # the key is the phase
            self._places, self._has_profile = {}, row[-1] is not None
        if table is files.EVENTS and row[-1] and rows and rows[-1][0] == row[0]:
            return  # one of its events is enough to tell when a profile's row came
        if table in (files.EVENTS, files.PHASES) or not self._has_profile:
            rows.append(row)
            return
        places = self._places.setdefault((table, key), [])
        if places and table is not files.STORAGE:
            rows[places[0]] = (rows[places[0]][0], *row[1:])
        # A second row tells how far the phase, and the stored energy in it, have come.
        if len(places) < (2 if table in (files.PLANT, files.STORAGE) else 1):
            places.append(len(rows))
            rows.append(row)
        elif len(places) == 2:
            rows[places[1]] = row

    def flush(self) -> None:
        """There is no disk to reach."""

    def put(self, name: str, document: BaseModel) -> None:
        """The scenario and the result are at hand already."""
