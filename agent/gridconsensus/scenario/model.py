"""A validated scenario, and the share of it that each process is told."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, Literal, Self, get_args

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.algorithms.registry import DEFAULT_ALGORITHM, find_algorithm, parse_options
from gridconsensus.bus.config import AgentConfig
from gridconsensus.errors import InputError, UnsupportedError
from gridconsensus.grid.limits import LimitKind, Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.units import Unit
from gridconsensus.plant.config import PlantConfig, World
from gridconsensus.protocol import changes
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.wire import MOST_BUSES, MOST_BUSES_WITHOUT_GRAPH, MOST_LINKS


class Scenario(World):
    """Complete in itself: case and profile files have been read into it."""

    version: Literal[1] = 1
    name: str
    title: str = ""
    algorithm: str = DEFAULT_ALGORITHM
    options: dict[str, Any] = {}

    def with_changes(
        self,
        *,
        algorithm: str | None = None,
        options: Mapping[str, Any] | None = None,
        load_scale: float | None = None,
        drop: float | None = None,
        limits: str | Iterable[str] | None = None,
        speed: float | None = None,
    ) -> Self:
        """Apply the overrides that commands take. The scenario's options belong to its own algorithm only."""
        algorithm = algorithm or self.algorithm
        update: dict[str, Any] = {
            "algorithm": algorithm,
            "options": {**(self.options if algorithm == self.algorithm else {}), **(options or {})},
        }
        if load_scale is not None:
            if not 0 <= load_scale <= 1000:
                raise InputError(f"the load scale must be between 0 and 1000, not {load_scale:g}")
            update["grid"] = self.grid.with_load_scaled(load_scale)
        if drop is not None:
            if not 0 <= drop <= 1:
                raise InputError(f"drop is a probability between 0 and 1, not {drop:g}")
            update["network"] = self.network.model_copy(update={"drop": drop})
        if speed is not None:
            if not 0 < speed <= 1e6:
                raise InputError(f"the speed must be above 0 and at most a million, not {speed:g}")
            update["speed"] = float(speed)
        if limits is not None:
            update["limits"] = self._limits_of(limits.split(",") if isinstance(limits, str) else limits)
        return self.model_copy(update=update)

    def _limits_of(self, names: Iterable[str]) -> Limits | None:
        """With this scenario's penalties, if it has any."""
        named = {str(name).strip() for name in names} - {"none"}
        if unknown := named - set(get_args(LimitKind)):
            raise InputError(f"limits: give lines, voltages, both or none, not {min(unknown)[:40]!r}")
        if not (kinds := tuple(kind for kind in get_args(LimitKind) if kind in named)):
            return None
        return self.limits.model_copy(update={"kinds": kinds}) if self.limits else Limits.suited_to(self.grid, kinds)

    def phases(self) -> list[tuple[str, Grid]]:
        """Each phase's label, and the grid that runs in it. Raises InputError for an event that cannot apply."""
        conditions = Conditions(scenario="", algorithm=self.algorithm, grid=self.grid, behaviours=self.behaviours)
        phases, number = [("start", conditions.running_grid())], 0
        for group in changes.groups_of(self.events):
            for event in group:
                number += 1
                try:
                    conditions = changes.apply(conditions, event, self.grid.buses)
                except InputError as error:
                    raise InputError(f"events[{number}] ({event}): {error}") from None
            grid = conditions.model_copy(update={"offline": conditions.stopped}).running_grid()
            if group[0].at == 0:
                phases[0] = ("start", grid)
            else:
                phases.append((changes.label_of(group), grid))
        return phases

    def starts_s(self) -> list[float]:
        """When each phase begins, if one that waits for the phase before takes no time."""
        starts_s = [0.0]
        for group in changes.groups_of(self.events):
            if (at := group[0].at) != 0:
                starts_s.append(starts_s[-1] if isinstance(at, str) else at)
        return starts_s

    def check_algorithm(self) -> None:
        """Raise InputError unless agents can run this scenario."""
        changed = {event.unit for event in self.events if event.do in ("restore-unit", "set-unit")}
        try:
            algorithm = find_algorithm(self.algorithm)
            most = MOST_BUSES if algorithm.needs_graph else MOST_BUSES_WITHOUT_GRAPH
            if (count := len(self.grid.buses)) > most:
                hint = f"; tree-clearing takes {MOST_BUSES_WITHOUT_GRAPH}" if count <= MOST_BUSES_WITHOUT_GRAPH else ""
                raise UnsupportedError(f"{count} buses are more than the {most} that {algorithm.name} allows{hint}")
            parse_options(algorithm, self.options)
            self._check_crowding()
            if self.limits and not algorithm.respects_limits:
                raise UnsupportedError(
                    f"{algorithm.name} cannot respect limits of lines or voltages; {DEFAULT_ALGORITHM} can"
                )
            is_choosy = algorithm.check_unit.__func__ is not Algorithm.check_unit.__func__  # type: ignore[attr-defined]
            if (is_choosy or algorithm.private) and (term := self._first_term()):
                raise UnsupportedError(f"{algorithm.name} cannot follow a plan for {term}; {DEFAULT_ALGORITHM} can")
            algorithm.check_grid(self.grid)
            for unit in self._units_ever_running(changed) if changed and is_choosy else ():
                algorithm.check_unit(unit)
        except InputError as error:
            kind = UnsupportedError if isinstance(error, UnsupportedError) else InputError
            raise kind(f"{self.name}: {error}") from None

    def _first_term(self) -> str | None:
        """That needs offers with kinks, and rows that are open to all."""
        for unit in self.grid.units:
            terms = {"commit": unit.commit, "peak": unit.peak, "needs": unit.needs is not None}
            if key := next((key for key, term in terms.items() if term), None):
                return f"the {key} of unit {unit.id}"
            if unit.storage and unit.storage.backup_mwh:
                return f"the backup of unit {unit.id}"
        selling = changes.planned_buses(self.grid, self.events) - {u.bus for u in self.grid.units if u.storage}
        terms_of_buses = [f"a sell_price above c1 at bus {bus}" for bus in sorted(selling)]
        return next(iter(terms_of_buses + [f"shedding at bus {bus.id}" for bus in self.grid.buses if bus.shed]), None)

    def _check_crowding(self) -> None:
        """A message lists all of a bus's units and lines."""
        ends = (end for line in self.grid.lines for end in line.between)
        for kind, buses in (("units", (unit.bus for unit in self.grid.units)), ("lines", ends)):
            for bus, count in Counter(buses).most_common(1):
                if count > MOST_LINKS:
                    raise UnsupportedError(f"bus {bus} has {count} {kind}, and an agent takes {MOST_LINKS} at most")

    def _units_ever_running(self, names: Container[str | None]) -> Iterator[Unit]:
        return (unit for _, grid in self.phases() for unit in grid.units if unit.in_service and unit.id in names)

    def agent_settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in AgentConfig.SHARED}

    def agent_configs(self) -> dict[str, AgentConfig]:
        units: dict[str, list[Unit]] = {bus.id: [] for bus in self.grid.buses}
        for unit in self.grid.units:
            units[unit.bus].append(unit)
        sheds = {bus.id: bus.shed for bus in self.grid.buses}
        return {
            bus: AgentConfig(
                bus=bus, neighbours=tuple(neighbours), units=tuple(units[bus]), shed=sheds[bus], **self.agent_settings()
            )
            for bus, neighbours in self.grid.neighbours().items()
        }

    def plant_config(self) -> PlantConfig:
        return PlantConfig(**{key: value for key, value in self if key in PlantConfig.model_fields})
