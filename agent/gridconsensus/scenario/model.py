"""A validated scenario, and the share of it that each process is told."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, Literal, Self

from pydantic import ValidationError

from gridconsensus.algorithms.registry import (
    DEFAULT_ALGORITHM,
    FULL_AC_ALGORITHM,
    Method,
    find_algorithm,
    name_of,
    parse_options,
)
from gridconsensus.bus.config import AgentConfig
from gridconsensus.errors import InputError, UnsupportedError, explain
from gridconsensus.grid.equipment import Share
from gridconsensus.grid.limits import Limits, limit_kinds
from gridconsensus.grid.model import Bus, Grid
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring, wirings_of
from gridconsensus.plant.config import PlantConfig, World
from gridconsensus.protocol import changes
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.guards import log
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wall_clock import TimeZone
from gridconsensus.protocol.wire import MOST_BUSES, MOST_BUSES_WITHOUT_GRAPH, MOST_LINKS
from gridconsensus.scenario import site
from gridconsensus.scenario.links import check_links, check_method_on_links, own_networks


class Scenario(World):
    """Complete in itself: case and profile files have been read into it."""

    version: Literal[1] = 1
    name: str
    title: str = ""
    algorithm: str = DEFAULT_ALGORITHM
    options: dict[str, Any] = {}
    rates_currents: bool = False
    """Its ratings stand for currents at nominal voltage, as pandapower's do."""
    line_data_error: Share = 0.0
    time_zone: TimeZone | None = None
    no_plant: bool = False
    """It runs on a real site."""

    def with_changes(
        self,
        *,
        algorithm: Method | None = None,
        options: Mapping[str, Any] | None = None,
        load_scale: float | None = None,
        drop: float | None = None,
        limits: str | Iterable[str] | None = None,
        speed: float | None = None,
        reactive: bool | None = None,
    ) -> Self:
        """Apply the overrides that commands take. The scenario's options belong to its own algorithm only."""
        algorithm = name_of(algorithm) if algorithm else None
        keeps_options = algorithm in (None, self.algorithm)
        update: dict[str, Any] = {"options": {**(self.options if keeps_options else {}), **(options or {})}}
        if algorithm:
            update["algorithm"] = algorithm
        grid = self.grid
        if reactive is not None:
            update["grid"] = grid = grid.model_copy(update={"reactive": bool(reactive) or None})
        if load_scale is not None:
            if not 0 <= load_scale <= 1000:
                raise InputError(f"the load scale must be between 0 and 1000, not {load_scale:g}")
            update["grid"] = grid.with_load_scaled(load_scale)
        if drop is not None:
            if not 0 <= drop <= 1:
                raise InputError(f"drop is a probability between 0 and 1, not {drop:g}")
            update["network"] = self.network.model_copy(update={"drop": drop})
        if speed is not None:
            if not 0 < speed <= 1e6:
                raise InputError(f"the speed must be above 0 and at most a million, not {speed:g}")
            update["speed"] = float(speed)
        if limits is not None or reactive is not None:
            update["limits"] = self._limits_of(limits.split(",") if isinstance(limits, str) else limits, grid)
        return self.model_copy(update=update).with_suited_algorithm()

    def with_network(self, **keys: object) -> Self:
        """With these keys of its `network` replaced, and timeouts that are long enough for them."""
        try:
            network = Network.model_validate({**dict(self.network), **keys})
        except ValidationError as error:
            raise InputError(explain(error, ("network",))) from None
        check_links(network, self.grid)
        suited = Timing.suited_to(len(self.grid.buses), network.lag_s, period_s=self.timing.period_s)
        is_slower = network.lag_s > self.network.lag_s and suited.heartbeat_s > self.timing.heartbeat_s
        changed = self.model_copy(update={"network": network, "timing": suited if is_slower else self.timing})
        if "links" in keys and any(event.do in ("cut-link", "heal-link") for event in self.events):
            changed.phases()
        return changed

    def _limits_of(self, names: Iterable[str] | None, grid: Grid) -> Limits | None:
        if not (kinds := limit_kinds((self.limits.kinds if self.limits else ()) if names is None else names)):
            return None
        prices = changes.prices_in(self.events)
        return (
            self.limits.changed_to(kinds, self.grid, grid, prices)
            if self.limits
            else Limits.suited_to(grid, kinds, prices)
        )

    @property
    def beyond_active_power(self) -> str | None:
        """What it asks for that only the full AC problem has."""
        if self.grid.reactive:
            return "dispatch reactive power"
        if self.limits and self.no_plant:
            return "respect limits of lines or voltages with no plant"
        return "respect limits of angles" if self.limits and "angles" in self.limits.kinds else None

    def with_suited_algorithm(self) -> Self:
        """Where nobody has chosen a method and the usual one cannot serve, the one that can. Raises InputError."""
        if (wish := self.beyond_active_power) and self.grid.losses != "ac":
            raise InputError(f'only a grid with losses = "ac" has the voltages that it takes to {wish}')
        if wish and "algorithm" not in self.model_fields_set:
            return self.model_copy(update={"algorithm": FULL_AC_ALGORITHM})
        return self

    def phases(self) -> list[tuple[str, Grid]]:
        """Each phase's label, and the grid that runs in it. Raises InputError for an event that cannot apply."""
        conditions = Conditions(
            scenario="", algorithm=self.algorithm, grid=self.grid, behaviours=self.behaviours, links=self.network.links
        )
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
            if (wish := self.beyond_active_power) and not algorithm.models_lines:
                raise UnsupportedError(f"{algorithm.name} cannot {wish}; {FULL_AC_ALGORITHM} can")
            if self.limits and not algorithm.respects_limits:
                raise UnsupportedError(
                    f"{algorithm.name} cannot respect limits of lines or voltages; {DEFAULT_ALGORITHM} can"
                )
            is_choosy = not algorithm.takes_any_unit()
            if (is_choosy or algorithm.private) and (term := self._first_term()):
                raise UnsupportedError(f"{algorithm.name} cannot follow a plan for {term}; {DEFAULT_ALGORITHM} can")
            switches_lines = self.network.links and any(event.do == "open-line" for event in self.events)
            grids = [grid for _, grid in self.phases()] if switches_lines else [self.grid]
            check_method_on_links(algorithm, self.network, grids)
            if outside := self.attackers.intersection(self.external.agents):
                raise InputError(f"bus {min(outside)} has an agent from outside, which cannot be made to attack")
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

    def newcomer_config(self) -> AgentConfig:
        """All that a new bus must have in common with the others."""
        wiring = (
            Wiring.of(Bus(id="new"), (), self.grid, self.limits)
            if find_algorithm(self.algorithm).models_lines
            else None
        )
        return AgentConfig(bus="new", wiring=wiring, **self.agent_settings())

    def agent_configs(self, seed: int = 0) -> dict[str, AgentConfig]:
        units: dict[str, list[Unit]] = {bus.id: [] for bus in self.grid.buses}
        for unit in self.grid.units:
            units[unit.bus].append(unit)
        sheds, attackers = {bus.id: bus.shed for bus in self.grid.buses}, self.attackers
        networks = own_networks(self.network, self.grid)
        settings: dict[str, dict[str, Any]] = {
            bus: {**self.agent_settings(), "network": network} for bus, network in networks.items()
        }
        is_planned_within = bool(self.limits and changes.planned_buses(self.grid, self.events))
        is_modelled = is_planned_within or find_algorithm(self.algorithm).models_lines
        if self.line_data_error and not is_modelled:
            log.warning("%s: %s uses no line data, so line_data_error has no effect", self.name, self.algorithm)
        wirings = wirings_of(self.grid, self.limits, self.line_data_error, seed) if is_modelled else {}
        return {
            bus: AgentConfig(
                bus=bus,
                neighbours=tuple(neighbours),
                units=tuple(units[bus]),
                shed=sheds[bus],
                wiring=wirings.get(bus),
                attacker=bus in attackers or None,
                defence=None if self.defence else False,
                **settings[bus],
            )
            for bus, neighbours in self.grid.neighbours().items()
        }

    def on_a_site(self) -> Self:
        """With real equipment at every bus. Raises InputError for what only a plant can play."""
        if causes := site.refusals(self):
            raise UnsupportedError(f"{self.name}: {causes[0]}")
        for note in () if self.no_plant else site.notes(self, self.time_zone):
            log.warning("%s: %s", self.name, note)
        external = self.external.model_copy(update={"equipment": tuple(bus.id for bus in self.grid.buses)})
        real = {"no_plant": True, "external": external, "behaviours": {}, "loop": False, "line_data_error": 0.0}
        return self.model_copy(update=real).with_suited_algorithm()

    def site_agent_configs(self, seed: int = 0) -> dict[str, AgentConfig]:
        """For agents that may find no plant. On a site they know that there is none."""
        sites = site.site_configs(self, self.time_zone, self.no_plant)
        return {bus: config.model_copy(update={"site": sites[bus]}) for bus, config in self.agent_configs(seed).items()}

    def plant_config(self) -> PlantConfig:
        return PlantConfig(**{key: value for key, value in self if key in PlantConfig.model_fields})
