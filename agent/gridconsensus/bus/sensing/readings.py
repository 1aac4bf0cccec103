"""The latest measurement from each source, with its age, and the snapshot that they make together."""

import math
from collections.abc import Iterable, Mapping

from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.sensing.settings import Settings
from gridconsensus.bus.sensing.snapshot import OWN, PLANT, Factors, Orders, Snapshot
from gridconsensus.bus.sensing.timekeeper import Timekeeper
from gridconsensus.bus.site.tie import with_governors, without_lines_to
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.guards import StampGate


class Readings:
    def __init__(self, config: AgentConfig, unix_s: float) -> None:
        self.snapshot: Snapshot | None = None
        """None until the bus's own meter has spoken."""
        self.overdue_at = math.inf
        """From then on, some source should be asked for a reading."""
        self.time = Timekeeper(unix_s, config.site is not None)
        self._timing, self._site = config.timing, config.site
        self._ties = (config.site.tie,) if config.site and config.site.tie else ()
        self._drawn = self._wiring = config.wiring
        self._gates = {source: StampGate(config.timing.timeout_s) for source in (OWN, PLANT)}
        self._latest: dict[str, Measurement] = {}
        self._overdue_at: dict[str, float] = {}
        self._forecasts: dict[str, Forecast] = {}
        self._settings, self._orders = Settings(config.units), Orders()

    def take(
        self, now: float, source: str, reading: Measurement, latest_incarnation: int, commanded_mw: Mapping[str, float]
    ) -> None:
        self._gates[source].admit(now, reading.stamp, latest_incarnation)
        self._settings.check(reading)
        if source == OWN and (self._site or self._orders.stand_ins):
            reading = with_governors(
                reading, self._site.tie if self._site else None, self._orders.stand_ins, commanded_mw
            )
        # An ideal meter reports only on change, so its silence means little.
        quiet_s = self._timing.refresh_s if reading.exact and source == OWN else 0.0
        self._latest[source], self._overdue_at[source] = reading, now + quiet_s + self._timing.timeout_s
        self.overdue_at = min(self._overdue_at.values())
        if reading.time_s is not None:
            self.time.read(now, source, reading.time_s, reading.speed)
        if reading.forecast:
            self._forecasts[source] = (
                self.time.on_the_grids_clock(reading.forecast) if source == OWN else reading.forecast
            )
        self._freeze(now)

    def review(self, now: float, orders: Orders) -> None:
        """Take new orders, and let readings age."""
        if self.snapshot and (orders is not self._orders or self._silent(now) != self.snapshot.silent):
            self._orders, self._wiring = orders, self._drawn and _in_force(self._drawn, orders)
            self._freeze(now)

    def _silent(self, now: float) -> tuple[str, ...]:
        """Those that have been asked in vain for two more timeouts."""
        if (asked_since := now - 2 * self._timing.timeout_s) <= self.overdue_at:
            return ()
        return tuple(source for source, overdue_at in self._overdue_at.items() if overdue_at < asked_since)

    def _freeze(self, now: float) -> None:
        """A silent plant's readings stop counting, but its events stand. The bus's own meter has no stand-in."""
        if (own := self._latest.get(OWN)) is None:
            return
        silent, orders, last = self._silent(now), self._orders, self.snapshot
        events = self._latest.get(PLANT, own)
        plant = own if PLANT in silent else events
        self._settings.lay(own, self._latest.get(PLANT), orders)
        meters, known = own.units, self._settings.units.values()
        able = [
            u for u in known if u.id not in orders.out and (meters[u.id].available if u.id in meters else u.in_service)
        ]
        units = (*able, *[each.unit for each in orders.stand_ins.values()])
        network = plant if own.lines is None else own
        is_modelled = own.delivery_factor is not None
        has_plant = (is_modelled or events is not own) and not (self._site and self._site.alone)
        self.snapshot = Snapshot(
            meter=own,
            network=without_lines_to(orders.stand_ins, network, last and last.network),
            wiring=self._wiring,
            wired=None if network.lines is None else tuple([line.to for line in network.lines]),
            factors=_factors(own if is_modelled else plant, plant if own.limits is None else own, units),
            units=last.units if last and units == last.units else units,
            out=tuple(unit for unit in known if unit.id in orders.out) if orders.out else (),
            ties=(*self._ties, *[each.unit.id for each in orders.stand_ins.values()]),
            orders=orders,
            forecast=self._forecasts.get(OWN) or self._forecasts.get(PLANT) or orders.forecast,
            clock=self.time.clock,
            cut=own.cut or events.cut,
            stopped=own.stopped or events.stopped,
            silent=silent,
            faults=(*self._settings.faults.values(), *orders.faults, *self.time.faults),
            has_plant=has_plant,
            is_real=not has_plant or events is not own,
        )


def _factors(of_losses: Measurement, of_limits: Measurement, units: Iterable[Unit]) -> Factors:
    delivery, meters = of_losses.delivery_factor or 1.0, of_losses.units
    of_units = {u.id: (meters[u.id].delivery_factor if u.id in meters else None) or delivery for u in units}
    return Factors(delivery, of_units, of_limits.limits)


def _in_force(wiring: Wiring, orders: Orders) -> Wiring:
    lines = tuple(
        line.model_copy(update={"rating_mva": orders.ratings_mva.get(frozenset(line.between), line.rating_mva)})
        for line in wiring.lines
        if orders.stand_ins.keys().isdisjoint(line.between)
    )
    return wiring if lines == wiring.lines else wiring.model_copy(update={"lines": lines})
