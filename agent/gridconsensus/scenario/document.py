"""The TOML scenario format."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.equipment import Behaviour, Metering, Share
from gridconsensus.grid.fields import Id, Positive
from gridconsensus.grid.limits import LimitKind, Limits, limit_kinds
from gridconsensus.grid.model import Grid
from gridconsensus.plant.config import External, Rows, Speed
from gridconsensus.protocol.changes import prices_in
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.timing import Timing
from gridconsensus.readers.cases import is_pandapower
from gridconsensus.scenario.attack_keys import TimedAttack, with_attacks
from gridconsensus.scenario.grid_keys import GridKeys
from gridconsensus.scenario.links import check_links
from gridconsensus.scenario.model import Scenario
from gridconsensus.scenario.timeline_keys import TimelineKeys


def _listed(names: object) -> object:
    return [names] if names == "all" else names


class Equipment(Behaviour):
    unit: Id | None = None
    """By default, every unit."""


class Document(TimelineKeys, GridKeys):
    """A scenario file."""

    version: Literal[1] = 1
    """Format version."""
    title: str = ""
    nominal_hz: Positive = 60.0
    algorithm: str | None = None
    """By default offer-consensus, or tree-newton where that cannot serve."""
    options: dict[str, Any] = {}
    """For that algorithm."""
    network: Network = Network()
    meters: Metering = Metering()
    timing: dict[str, Any] = {}
    """Keys that are left out suit the size of the grid."""
    external: External = External()
    equipment: tuple[Equipment, ...] = ()
    """Later entries change only the keys that they give."""
    balance_tolerance: Share | None = None
    """As a share of demand. By default it follows the meters' noise."""
    speed: Speed = 1.0
    """How many times faster than the clock a live grid plays timed events and stored energy."""
    loop: bool = False
    """A plant that runs on its own, as under Compose, plays the profile again and again."""
    attacks: tuple[TimedAttack, ...] = ()
    defence: bool = True
    """Name a bus whose demand disagrees with the meters, and take up demand that only governors show."""
    line_data_error: Share = 0.0
    """Agents are told each line's r and x off by up to this share, drawn from the seed."""
    limits: Annotated[tuple[Literal[LimitKind, "all"], ...], BeforeValidator(_listed)] = ()
    penalty_per_mva: Positive | None = None
    """For each hour that a line is over its rating. By default it suits the units' costs, as does the next."""
    penalty_per_pu: Positive | None = None

    def scenario(self, name: str, folder: Path) -> Scenario:
        """Raises InputError or ValidationError, without the file's name."""
        grid = self.read_grid(folder)
        buses = {bus.id for bus in grid.buses}
        for key, listed in self.external:
            if unknown := set(listed) - buses:
                raise InputError(f"external.{key}: there is no bus {min(unknown)}")
        for number, error in enumerate(self.meters.errors or (), 1):
            if error.bus not in buses:
                raise InputError(f"meters.errors[{number}].bus: there is no bus {error.bus}")
        check_links(self.network, grid)
        timeline = self.read_timeline(folder, grid)
        grid = grid.model_copy(update={"units": tuple(unit.on_calendar(timeline.calendar) for unit in grid.units)})
        scenario = Scenario(
            name=name,
            grid=grid,
            timing=self._timing(len(buses)),
            events=with_attacks(timeline.events, self.attacks, buses, self.profile is not None),
            profile=Rows(starts_s=timeline.starts_s, end_s=end_s, dated_s=timeline.dated_s)
            if (end_s := timeline.end_s)
            else None,
            forecast=self.read_forecast(folder, grid),
            behaviours=self._behaviours(grid),
            time_zone=self.time_zone or (self.profile.time_zone if self.profile else None),
            limits=self._limits(grid, prices_in(timeline.events)),
            rates_currents=is_pandapower(self.case),
            **{key: getattr(self, key) for key in _PASSED_ON},
        ).with_changes(algorithm=self.algorithm, options=self.options)
        scenario.model_copy(update={"events": self.events}).phases()  # the reader has checked the profile's own
        return scenario

    def _limits(self, grid: Grid, prices: list[float]) -> Limits | None:
        given = self.model_dump(include={"penalty_per_mva", "penalty_per_pu"}, exclude_none=True)
        if given and not self.limits:
            raise InputError(f'{min(given)}: it needs limits = ["lines"] or ["lines", "voltages"]')
        kinds = limit_kinds(self.limits)
        return Limits.suited_to(grid, kinds, prices).model_copy(update=given) if kinds else None

    def _behaviours(self, grid: Grid) -> dict[str, Behaviour]:
        behaviours: dict[str, Behaviour] = {}
        for number, entry in enumerate(self.equipment, 1):
            if not (names := [unit.id for unit in grid.units if entry.unit in (None, unit.id)]):
                raise InputError(f"equipment[{number}].unit: there is no unit {entry.unit}")
            given = entry.model_dump(exclude_unset=True, exclude={"unit"})
            behaviours |= {name: behaviours.get(name, Behaviour()).model_copy(update=given) for name in names}
        return behaviours

    def _timing(self, bus_count: int) -> Timing:
        try:
            for key, value in self.timing.items():
                if key not in Timing.model_fields:
                    raise InputError(f"timing.{key}: unknown key")
                if type(value) not in (int, float):
                    raise InputError(f"timing.{key}: give a number of seconds, not {value!r}")
            lag_s = max(self.network.lag_s, self.meters.delay_s + self.meters.interval_s)
            return Timing.suited_to(bus_count, lag_s, **self.timing)
        except ValidationError as error:
            raise InputError(f"timing: {explain(error)}") from None


_PASSED_ON = (
    "title",
    "line_data_error",
    "network",
    "meters",
    "external",
    "balance_tolerance",
    "nominal_hz",
    "speed",
    "loop",
    "defence",
)
