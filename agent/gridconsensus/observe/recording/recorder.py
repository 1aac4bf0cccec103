"""The watcher that turns messages into a recording's rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.recording import format as files
from gridconsensus.observe.recording.clock import PlantClock
from gridconsensus.observe.recording.folder import Folder
from gridconsensus.observe.recording.format import Cell
from gridconsensus.observe.results import Result
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import Conditions, EventResult, PhaseEnd, PlantState, PlantStatus
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.watching import FOR_OBSERVERS
from gridconsensus.scenario.model import Scenario

_ROUNDING = 1e-9
_FREQUENCY_DECIMALS = 5
"""It only creeps back to nominal, so with every digit a resting grid would go on adding rows."""


class Recorder:
    """Rows begin with the plant's first state. They reach the disk whenever the plant speaks, if only a heartbeat."""

    def __init__(self, folder: Folder | History, unknown_scenario: str | None) -> None:
        self.subscriptions = FOR_OBSERVERS
        self.has_begun = False
        self._folder, self._unknown_scenario = folder, unknown_scenario
        self._clock = PlantClock()
        self._conditions: Conditions | None = None
        self._state: PlantState | None = None
        self._reports: dict[str, Report] = {}
        self._offline: frozenset[str] = frozenset()
        self._outputs: dict[str, float | None] = {}
        self._bus_rows: dict[str, tuple[Cell, ...]] = {}
        self._plant_row: tuple[Cell, ...] = ()
        self._plant_row_s = 0.0
        self._setpoints_mw: dict[str, float] = {}
        self._alarms: dict[str, str] = {}
        self._plant_online = False
        self._now = 0.0

    def see(self, now: float, topic: str, message: Message) -> None:
        self._now = now
        if isinstance(message, Report):
            self._reports[bus := topics.bus_of(topic)] = message
            if self.has_begun:
                self._add_bus(self._clock.of_arrival(now), bus)
            return
        if isinstance(message, PlantStatus):
            self._plant_online = message.online
        elif isinstance(message, Conditions):
            self._take_conditions(message)
        elif isinstance(message, PlantState):
            self._state = message
        elif isinstance(message, EventResult):
            event, time_s = message.event, self._clock.follow(now, message.time_s)
            what = (event.do, str(event)) if event else (None, None)
            self._folder.add(files.EVENTS, time_s, *what, message.error, message.of_profile)
        elif isinstance(message, PhaseEnd):
            self._add_phase(message)
        # Retained messages come in any order, and may be what a dead plant has left.
        if self._state and self._conditions and (self.has_begun or self._plant_online):
            if isinstance(message, PlantState) or not self.has_begun:
                self._add_state(self._clock.follow(now, self._state.time_s), self._state, self._conditions)
            self._folder.flush()

    def summarise(self, result: Result) -> None:
        self._folder.put(files.SUMMARY, result)

    def add_last_row(self) -> None:
        """A grid at rest adds no rows, so without this the recording would seem to end when it came to rest."""
        if not (self.has_begun and self._state and self._conditions):
            return
        state_s = end_s = self._clock.of_plant(self._state.time_s)
        if self._plant_online and self._state.settled and not self._conditions.day:  # a day ends when its plant says
            end_s = max(self._clock.of_arrival(self._now), state_s)
        if state_s > self._plant_row_s:
            self._add_energies(state_s, self._state)
        if state_s > self._plant_row_s or end_s > state_s + 0.1:
            self._folder.add(files.PLANT, end_s, *self._plant_row)

    def _take_conditions(self, conditions: Conditions) -> None:
        changed = self._offline.symmetric_difference(conditions.offline)
        self._conditions, self._offline = conditions, frozenset(conditions.offline)
        self._clock.speed = conditions.day.speed if conditions.day else 1.0
        for bus in sorted(changed) if self.has_begun else ():
            if bus in self._offline:
                self._reports.pop(bus, None)
            self._add_bus(self._clock.of_arrival(self._now), bus)

    def _begin(self, time_s: float, conditions: Conditions) -> None:
        self.has_begun = True
        if name := self._unknown_scenario:
            known = Scenario(
                name=name,
                grid=conditions.grid,
                algorithm=conditions.algorithm,
                limits=conditions.limits,
                time_zone=conditions.site.time_zone if conditions.site else None,
            )
            self._folder.put(files.SCENARIO, known)
        for bus in conditions.grid.buses:
            if bus.id in self._offline:
                self._reports.pop(bus.id, None)
            self._add_bus(time_s, bus.id)

    def _add_state(self, time_s: float, state: PlantState, conditions: Conditions) -> None:
        if not self.has_begun:
            self._begin(time_s, conditions)
        self._add_alarms(time_s, state, conditions)
        totals = (state.demand_mw, state.losses_mw, state.generation_mw, state.mismatch_mw, state.cost)
        frequency_hz = None if conditions.site else round(state.frequency_hz, _FREQUENCY_DECIMALS)
        row = (state.phase, *totals, frequency_hz, state.curtailed_mw if conditions.day else None)
        if row != self._plant_row or state.setpoints_mw != self._setpoints_mw:
            self._plant_row, self._plant_row_s, self._setpoints_mw = row, time_s, state.setpoints_mw
            self._folder.add(files.PLANT, time_s, *row)
            self._add_energies(time_s, state)
        for unit in conditions.grid.units:
            p_mw = state.setpoints_mw.get(unit.id)
            if unit.id not in self._outputs or self._outputs[unit.id] != p_mw:
                self._outputs[unit.id] = p_mw
                self._folder.add(files.UNITS, time_s, unit.id, unit.bus, p_mw is not None, p_mw or 0.0)

    def _add_alarms(self, time_s: float, state: PlantState, conditions: Conditions) -> None:
        before, self._alarms = self._alarms, {alarm.key: alarm.text for alarm in state.alarms}
        if conditions.site and not self._plant_row:  # any that an earlier recorder left open are named again, or over
            self._folder.add(files.ALARMS, time_s, None, False, None)
        for key, text in (before | self._alarms).items():
            if (key in before) != (key in self._alarms):
                self._folder.add(files.ALARMS, time_s, key, key in self._alarms, text)

    def _add_energies(self, time_s: float, state: PlantState) -> None:
        for unit, energy_mwh in state.energy_mwh.items():
            self._folder.add(files.STORAGE, time_s, unit, energy_mwh)

    def _add_bus(self, time_s: float, bus: str) -> None:
        row: tuple[Cell, ...]
        if bus in self._offline:
            row = (False, *[None] * 7)
        elif said := self._reports.get(bus):
            row = (True, said.price, said.mismatch_mw, said.bus_count, said.rounds, said.messages, said.warning)
            row += (said.nodal_price,)
        else:
            return
        before = self._bus_rows.get(bus)
        if row != before and not (before and self._is_routine(before, row)):
            self._bus_rows[bus] = row
            self._folder.add(files.BUSES, time_s, bus, *row)

    def _is_routine(self, before: tuple[Cell, ...], row: tuple[Cell, ...]) -> bool:
        """A resting agent takes a step now and then, which changes only its counts and the last digits."""
        if not (self._state and self._state.settled):
            return False
        for column, old, new in zip(files.BUSES.columns[2:], before, row, strict=True):
            if isinstance(old, float) and isinstance(new, float):
                if abs(new - old) > _ROUNDING * abs(self._state.demand_mw if column == "mismatch_mw" else old):
                    return False
            elif old != new and column not in ("rounds", "messages"):
                return False
        return True

    def _add_phase(self, end: PhaseEnd) -> None:
        phase = end.phase
        cells: dict[str, Cell] = phase.model_dump(exclude={"units", "buses", "lines"}) | {
            "start_s": self._clock.of_plant(phase.start_s),
            "phase": end.number,
            "warnings": " | ".join(phase.warnings),
        }
        self._folder.add(files.PHASES, *(cells[column] for column in files.PHASES.columns))
        for bus in phase.buses:
            self._folder.add(files.PHASE_BUSES, end.number, bus.id, bus.price, bus.v_pu, bus.v_price)
        for unit in phase.units:
            self._folder.add(files.PHASE_UNITS, end.number, unit.id, unit.bus, unit.p_mw, unit.q_mvar)
        for line in phase.lines:
            self._folder.add(
                files.PHASE_LINES, end.number, line.id, *line.between, line.mva, line.rating_mva, line.price
            )


def new_manifest(mode: files.Mode, seed: int | None) -> files.Manifest:
    return files.Manifest(
        format="gridconsensus-recording",
        version=files.FORMAT_VERSION,
        written_by=f"gridconsensus {version('gridconsensus')}",
        mode=mode,
        seed=seed,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
    )


@contextmanager
def recording(path: Path, mode: files.Mode, scenario: Scenario | str, seed: int | None = None) -> Iterator[Recorder]:
    """Given only a name for the scenario, its grid is taken from the plant. If no grid ever ran, nothing is left."""
    manifest = new_manifest(mode, seed)
    folder = Folder(path, manifest)
    recorder = Recorder(folder, scenario if isinstance(scenario, str) else None)
    try:
        if isinstance(scenario, Scenario):
            folder.put(files.SCENARIO, scenario)
        try:
            yield recorder
        finally:
            recorder.add_last_row()
            folder.flush()
        folder.put(files.MANIFEST, manifest.model_copy(update={"complete": True}))
    finally:
        folder.close()
        if not recorder.has_begun:
            folder.discard()
