"""What a bus learns from its own meters."""

import math
from collections.abc import Container

from pydantic import ValidationError

from gridconsensus.bus.echo import EchoDamper
from gridconsensus.errors import explain
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import LimitMeter, LineMeter, Measurement, Settings
from gridconsensus.protocol.filtering import Noise, Signal
from gridconsensus.protocol.forecasts import Forecast
from gridconsensus.protocol.guards import StampGate
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError

_NETWORK_BAND = 0.05
"""Losses and delivery factors stir with every trim in the grid, so they are news only beyond this share of the noise in
the bus's flows. Less leaves a smaller error, and keeps a noisy grid talking."""
_TIMEOUTS_TO_GO_STALE = 3
_MOST_NOISE = 0.05


class Meters:
    """Joins the bus's own measurement with the plant's line meters, for equipment that has none, and filters both."""

    def __init__(self, units: tuple[Unit, ...], timing: Timing) -> None:
        self.local: Measurement | None = None
        self.fresh = False
        self.units: tuple[Unit, ...] = ()
        """Those that are available, with their operator's settings."""
        self.delivery_factors: dict[str, float] = {}
        self.noise = 0.0
        """As a share of a reading."""
        self.limits: tuple[LimitMeter, ...] | None = None
        self.counts_flows = False
        """Some line's whole flow is in the demand."""
        self.needs_reading = False
        """The last measurement left a mean in the demand, which only another can replace."""
        self._configured, self._timing = units, timing
        self._set: dict[str, tuple[Settings, Unit]] = {}
        self._from_plant: Measurement | None = None
        self._gates = {kind: StampGate(timing.timeout_s) for kind in ("measurement", "lines")}
        self._load, self._network_share, self._flows = Signal(), Signal(), Noise()
        self._linked: Container[str] = ()
        self._echo = EchoDamper()
        self._read_at = math.inf
        self._forecasts: dict[str, Forecast] = {}
        self._clock = 0.0, 0.0, 1.0
        """When the grid's clock was last read, what it said, and its speed."""

    @property
    def network(self) -> Measurement | None:
        """The measurement that holds lines, losses, delivery factor and injected faults."""
        return self._from_plant if self._from_plant and not (self.local and self.local.lines) else self.local

    @property
    def lines(self) -> tuple[LineMeter, ...]:
        return (network.lines or ()) if (network := self.network) else ()

    @property
    def demand_mw(self) -> float:
        """This bus's part. The sum over buses that reach each other is exactly what their units must give."""
        return self._load.value + self._network_share.value

    @property
    def load_mw(self) -> float:
        return self._load.value

    @property
    def forecast(self) -> Forecast | None:
        return self._forecasts.get("measurement") or self._forecasts.get("lines")

    def clock_s(self, now: float) -> float:
        """The grid's clock; the agent's own until a measurement gives one."""
        read_at, time_s, speed = self._clock
        return time_s + speed * (now - read_at)

    def is_overdue(self, now: float, timeouts: float = 1) -> bool:
        return (
            self.local is not None and not self.local.exact and now > self._read_at + timeouts * self._timing.timeout_s
        )

    def fault(self, now: float) -> str | None:
        if self.is_overdue(now, _TIMEOUTS_TO_GO_STALE):
            return "its meter has gone silent, so it counts on the last reading"
        frozen = self._load.noise.is_frozen or self._flows.is_frozen
        return "its meter is frozen, so it counts on the last reading" if frozen else None

    def take(self, now: float, kind: str, measurement: Measurement, latest_incarnation: int) -> bool:
        """Return whether the dispatch has anything to answer."""
        self._gates[kind].admit(now, measurement.stamp, latest_incarnation)
        self._check_settings(measurement)
        self.needs_reading = False
        before = self.demand_mw, dict(self.delivery_factors)
        if measurement.time_s is not None:
            self._clock = now, measurement.time_s, measurement.speed or 1.0
        if measurement.forecast:
            self._forecasts[kind] = measurement.forecast
        if kind == "lines":
            self._from_plant = measurement
        else:
            self.local, self._read_at = measurement, now
            self._load.take(measurement.load_mw, measurement.exact)
        if self.local is None or (network := self.network) is None:
            return False
        self._take_units(self.local)
        # Equipment that meters its own lines still cannot know what moves their flows.
        self.limits = self._from_plant.limits if self._from_plant and self.local.limits is None else self.local.limits
        self.fresh |= measurement.limits is not None
        self._take_network(network, is_new=measurement is network)
        return measurement.exact or bool(measurement.limits) or before != (self.demand_mw, self.delivery_factors)

    def link(self, linked: Container[str]) -> None:
        """A line to one of these counts with half its loss (Binetti et al. 2014, eq. 21), any other with its flow."""
        if linked != self._linked:
            self._linked, self._network_share, self._echo = linked, Signal(), EchoDamper()
            self._network_share.take(self._share_of_network())

    def _take_network(self, network: Measurement, is_new: bool) -> None:
        self.fresh |= is_new
        if is_new and not network.exact:
            self._flows.take(sum(abs(line.flow_mw) for line in self.lines))
        self.noise = min(max(self._load.noise.share, self._flows.share), _MOST_NOISE)
        if is_new or not self._network_share.value:
            share_mw = self._share_of_network()
            if self.counts_flows and network.exact:  # other readings are averaged anyway
                share_mw = self._echo.take(share_mw)
                self.needs_reading = self._echo.is_damping
            self._network_share.take(share_mw, network.exact, _NETWORK_BAND * self._flows.deviation)
        for unit in self.units:
            own = network.units[unit.id].delivery_factor if unit.id in network.units else None
            factor = own or network.delivery_factor or 1.0
            if abs(factor - self.delivery_factors.get(unit.id, math.inf)) >= _NETWORK_BAND * self.noise:
                self.delivery_factors[unit.id] = factor

    def _share_of_network(self) -> float:
        share_mw, self.counts_flows = self.network.loss_mw if self.network else 0.0, False
        for line in self.lines:
            if line.to in self._linked:
                share_mw += line.loss_mw / 2
            else:
                share_mw, self.counts_flows = share_mw + line.flow_mw, True
        return share_mw

    def _check_settings(self, measurement: Measurement) -> None:
        for unit in self._configured:
            settings = measurement.units[unit.id].settings if unit.id in measurement.units else None
            if settings and (unit.id not in self._set or self._set[unit.id][0] != settings):
                try:
                    self._set[unit.id] = settings, unit.with_settings(settings)
                except ValidationError as error:
                    raise PeerError("malformed", f"settings: {explain(error)}") from None

    def _take_units(self, local: Measurement) -> None:
        meters, sources = local.units, [local, self._from_plant] if self._from_plant else [local]
        named = {name for source in sources for name, meter in source.units.items() if meter.settings}
        units = tuple(
            self._set[unit.id][1] if unit.id in named else unit
            for unit in self._configured
            if (meters[unit.id].available if unit.id in meters else unit.in_service)
        )
        if units != self.units:
            self.units = units
