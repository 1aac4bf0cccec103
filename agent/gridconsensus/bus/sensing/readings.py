"""The latest measurement from each source, with its age, and the snapshot that they make together.

A bus has one source, its `measurement`, unless it has real equipment beside a plant. The plant then sends `lines` too.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pydantic import ValidationError

from gridconsensus.errors import explain
from gridconsensus.grid.units import Unit, UnitSettings
from gridconsensus.protocol.bus_messages import LimitMeter, LineMeter, Measurement
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.guards import StampGate
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError

OWN, PLANT = "measurement", "lines"


class Clock(NamedTuple):
    """The grid's clock, as last read; the agent's own until a measurement gives one."""

    read_at: float = 0.0
    read_s: float = 0.0
    speed: float = 1.0

    def time_s(self, now: float) -> float:
        return self.read_s + self.speed * (now - self.read_at)


class Factors(NamedTuple):
    """What only a model of the whole grid can say. With no provider there are no limits, and every factor is 1."""

    delivery: float
    of_units: Mapping[str, float]
    limits: tuple[LimitMeter, ...] | None


class Snapshot(NamedTuple):
    """All that a bus has been told from below. A part that no new measurement has touched stays the same object."""

    meter: Measurement
    """Its load and its units' outputs."""
    network: Measurement
    """The one that holds its lines and losses."""
    factors: Factors
    units: tuple[Unit, ...]
    """Those that are available, with the settings in force."""
    forecast: Forecast | None
    clock: Clock
    cut: tuple[str, ...]
    stopped: bool
    silent: tuple[str, ...]
    """Sources that have not answered for too long."""

    @property
    def lines(self) -> tuple[LineMeter, ...]:
        return self.network.lines or ()


class Readings:
    def __init__(self, units: tuple[Unit, ...], timing: Timing) -> None:
        self.snapshot: Snapshot | None = None
        """None until the bus's own meter has spoken."""
        self.overdue_at = math.inf
        """From then on, some source should be asked for a reading."""
        self._configured, self._timing = units, timing
        self._gates = {source: StampGate(timing.timeout_s) for source in (OWN, PLANT)}
        self._latest: dict[str, Measurement] = {}
        self._overdue_at: dict[str, float] = {}
        self._forecasts: dict[str, Forecast] = {}
        self._clock = Clock()
        self._settings: list[dict[str, UnitSettings]] = [{}, {}]
        self._units = units
        """All of them, with those settings."""

    def take(self, now: float, source: str, measurement: Measurement, latest_incarnation: int) -> None:
        self._gates[source].admit(now, measurement.stamp, latest_incarnation)
        latest = self._latest | {source: measurement}
        if (
            self._configured
            and (settings := [_settings_in(latest.get(each)) for each in (PLANT, OWN)]) != self._settings
        ):
            try:
                self._units = tuple(unit.under(*(each.get(unit.id) for each in settings)) for unit in self._configured)
            except ValidationError as error:
                raise PeerError("malformed", f"settings: {explain(error)}") from None
            self._settings = settings
        # An ideal meter reports only on change, so its silence means little.
        quiet_s = self._timing.refresh_s if measurement.exact and source == OWN else 0.0
        self._latest, self._overdue_at[source] = latest, now + quiet_s + self._timing.timeout_s
        self.overdue_at = min(self._overdue_at.values())
        if measurement.time_s is not None:
            self._clock = Clock(now, measurement.time_s, measurement.speed or 1.0)
        if measurement.forecast:
            self._forecasts[source] = measurement.forecast
        self._freeze(self._silent(now))

    def age(self, now: float) -> bool:
        """Return whether a source has just fallen silent."""
        if self.snapshot is None or (silent := self._silent(now)) == self.snapshot.silent:
            return False
        self._freeze(silent)
        return True

    def _silent(self, now: float) -> tuple[str, ...]:
        """Those that have been asked in vain for two more timeouts."""
        asked_since = now - 2 * self._timing.timeout_s
        return tuple([source for source, overdue_at in self._overdue_at.items() if overdue_at < asked_since])

    def _freeze(self, silent: tuple[str, ...]) -> None:
        """A silent plant's readings stop counting, but its orders stand. The bus's own meter has no stand-in."""
        if (own := self._latest.get(OWN)) is None:
            return
        orders = self._latest.get(PLANT, own)
        plant = own if PLANT in silent else orders
        units = tuple([u for u in self._units if (own.units[u.id].available if u.id in own.units else u.in_service)])
        self.snapshot = Snapshot(
            meter=own,
            network=plant if own.lines is None else own,
            factors=_factors(
                plant if own.delivery_factor is None else own, plant if own.limits is None else own, units
            ),
            units=self.snapshot.units if self.snapshot and units == self.snapshot.units else units,
            forecast=self._forecasts.get(OWN) or self._forecasts.get(PLANT),
            clock=self._clock,
            cut=own.cut or orders.cut,
            stopped=own.stopped or orders.stopped,
            silent=silent,
        )


def _settings_in(measurement: Measurement | None) -> dict[str, UnitSettings]:
    return {name: meter.settings for name, meter in measurement.units.items() if meter.settings} if measurement else {}


def _factors(of_losses: Measurement, of_limits: Measurement, units: Iterable[Unit]) -> Factors:
    delivery, meters = of_losses.delivery_factor or 1.0, of_losses.units
    of_units = {u.id: (meters[u.id].delivery_factor if u.id in meters else None) or delivery for u in units}
    return Factors(delivery, of_units, of_limits.limits)
