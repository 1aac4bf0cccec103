"""The TOML scenario format."""

from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from gridconsensus.algorithms.registry import DEFAULT_ALGORITHM
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.cases import read_case
from gridconsensus.grid.fields import NonNegative, Positive, Record, checked_id
from gridconsensus.grid.model import BMatrix, Bus, Grid, Line, Losses
from gridconsensus.grid.profile import read_profile
from gridconsensus.grid.units import Unit
from gridconsensus.plant.config import External, Metering
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.timing import Timing
from gridconsensus.scenario.model import Scenario


class Document(Record):
    """A scenario file."""

    version: Literal[1] = 1
    """Format version."""
    title: str = ""
    case: str | None = None
    """A PYPOWER case name, or the path of a MATPOWER file, relative to this one."""
    without: tuple[Literal["units", "loads"], ...] = ()
    """Parts of the case to leave out."""
    buses: tuple[dict[str, Any], ...] = ()
    """With a case, an entry whose `id` exists changes only the keys that it gives; any other is added."""
    units: tuple[dict[str, Any], ...] = ()
    """As for `buses`. Without an `id`, a unit is numbered by its position."""
    lines: tuple[Line, ...] = ()
    base_mva: Positive | None = None
    """100, or the case's."""
    losses: Losses | None = None
    """"ac", "none", "b-matrix" or a constant in MW. By default "ac" if any line has resistance, else "none"."""
    b_matrix: BMatrix | None = None
    load_scale: NonNegative = 1.0
    """Multiplies every active and reactive load."""
    nominal_hz: Positive = 60.0
    algorithm: str = DEFAULT_ALGORITHM
    options: dict[str, Any] = {}
    """For that algorithm."""
    network: Network = Network()
    meters: Metering = Metering()
    timing: dict[str, Any] = {}
    """Keys that are left out suit the size of the grid."""
    external: External = External()
    events: tuple[Event, ...] = ()
    profile: str | None = None
    """A CSV file of loads against time, relative to this one. Each row becomes a timed event."""

    def scenario(self, name: str, folder: Path) -> Scenario:
        """Raises InputError or ValidationError, without the file's name."""
        grid = self._grid(folder).with_load_scaled(self.load_scale)
        buses = {bus.id for bus in grid.buses}
        for key, listed in self.external:
            if unknown := set(listed) - buses:
                raise InputError(f"external.{key}: there is no bus {min(unknown)}")
        scenario = Scenario(
            name=name,
            grid=grid,
            timing=self._timing(len(buses)),
            events=self._events(folder, buses),
            **{key: getattr(self, key) for key in _PASSED_ON},
        )
        scenario.phases()
        return scenario

    def _grid(self, folder: Path) -> Grid:
        if self.case is None and not self.buses:
            raise InputError("give a case, or [[buses]], [[lines]] and [[units]]")
        buses: list[Bus] = []
        lines, units, base_mva = self.lines, list[Unit](), 100.0
        if self.case is not None:
            try:
                case = read_case(folder / self.case if Path(self.case).suffix else self.case)
            except InputError as error:
                raise InputError(f"case: {error}") from None
            buses = list(case.with_load_scaled(float("loads" not in self.without)).buses)
            units = [] if "units" in self.without else list(case.units)
            lines, base_mva = case.lines + lines, case.base_mva
        numbered = [{"id": len(units) + position, **unit} for position, unit in enumerate(self.units, 1)]
        return Grid(
            buses=_overlaid(Bus, "buses", buses, self.buses),
            units=_overlaid(Unit, "units", units, tuple(numbered)),
            lines=lines,
            base_mva=self.base_mva or base_mva,
            losses=self._default_losses(lines) if self.losses is None else self.losses,
            b_matrix=self.b_matrix,
        )

    def _default_losses(self, lines: tuple[Line, ...]) -> Losses:
        return "b-matrix" if self.b_matrix else "ac" if self.case or any(line.r_pu for line in lines) else "none"

    def _timing(self, bus_count: int) -> Timing:
        try:
            for key, value in self.timing.items():
                if key not in Timing.model_fields:
                    raise InputError(f"timing.{key}: unknown key")
                if type(value) not in (int, float):
                    raise InputError(f"timing.{key}: give a number of seconds, not {value!r}")
            lag_s = max(self.network.delay_s + self.network.jitter_s, self.meters.delay_s + self.meters.interval_s)
            return Timing.suited_to(bus_count, lag_s, **self.timing)
        except ValidationError as error:
            raise InputError(f"timing: {explain(error)}") from None

    def _events(self, folder: Path, buses: set[str]) -> tuple[Event, ...]:
        last_s = 0.0
        for number, event in enumerate(self.events, 1):
            if event.at == "same" and number == 1:
                raise InputError('events[1].at: "same" needs an event before it')
            if event.at == "settled" and self.profile:
                raise InputError(f"events[{number}].at: beside a profile, give a time in seconds")
            if not isinstance(event.at, str):
                if event.at < last_s:
                    raise InputError(f"events[{number}].at: {event.at:g} s is before the event above it")
                last_s = event.at
        if self.profile is None:
            return self.events
        timed: list[Event] = []
        for event in self.events:
            timed.append(event.model_copy(update={"at": timed[-1].at}) if event.at == "same" else event)
        for row in read_profile(folder / self.profile, buses):
            if row.factor is not None:
                timed.append(Event(at=row.at_s, do="scale-load", factor=row.factor, of="base"))
            timed += [Event(at=row.at_s, do="set-load", bus=bus, load_mw=mw) for bus, mw in row.load_mw.items()]
        return tuple(sorted(timed, key=lambda event: event.at))


_PASSED_ON = ("title", "algorithm", "options", "network", "meters", "external", "nominal_hz")


def _overlaid(
    model: type[Any], table: str, existing: list[Any], entries: tuple[dict[str, Any], ...]
) -> tuple[Any, ...]:
    """The case's records with the file's entries laid over them."""
    positions = {record.id: position for position, record in enumerate(existing)}
    for number, entry in enumerate(entries, 1):
        try:
            position = positions.get(checked_id(entry["id"])) if "id" in entry else None
            if position is None:
                existing.append(model.model_validate(entry))
            else:
                existing[position] = model.model_validate({**existing[position].model_dump(), **entry})
        except ValidationError as error:
            raise InputError(explain(error, (table, number - 1))) from None
        except ValueError as error:
            raise InputError(f"{table}[{number}].id: {error}") from None
    return tuple(existing)
