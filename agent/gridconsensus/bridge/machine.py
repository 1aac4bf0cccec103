"""The bridge's logic: what to tell the agent, and what each device should do. It does no I/O and reads no clock."""

import math
from typing import Any, cast

from gridconsensus.bridge.actuator import Order
from gridconsensus.bridge.config import BridgeConfig, Relay, UnitDevice
from gridconsensus.bridge.drive import Command, Drive
from gridconsensus.bridge.maps import Values
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint, UnitMeter
from gridconsensus.protocol.guards import CommandGate, Rejections, latest_incarnation, log
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.wire import Message, PeerError

_HEARTBEAT_S = 1.0
_NEGLIGIBLE_SHED = 0.01
"""The share of a relay's load for which it is not opened."""


class Bridge:
    """A `Machine` towards the agent. Each poll of a device goes `note_values`, `orders`, then their outcomes."""

    def __init__(self, config: BridgeConfig, may_write: bool, started_ms: int) -> None:
        self.subscriptions: Subscriptions = {topics.of_bus(config.bus, "setpoint"): Setpoint}
        self.name = f"the bridge of bus {config.bus}"
        self.units = {unit.id: Drive(unit, config) for unit in config.units}
        self._relays = [Drive(relay, config) for relay in config.relays]
        self._load_meter = Drive(config.load_meter, config) if config.load_meter else None
        self.drives = [*self.units.values(), *self._relays, *filter(None, [self._load_meter])]
        self._config, self._may_write, self._started_ms = config, may_write, started_ms
        self._gate, self._rejections = CommandGate(config.timeout_s), Rejections(self.name)
        self._load: dict[str, float | None] = {"load_mw": config.load_mw}
        self._commanded_at = 0.0
        self._has_stopped = self._is_told_to_shed = False
        self._told: object = None
        self._told_at, self._counter = -math.inf, 0
        self._news_at = math.inf

    @property
    def deadline(self) -> float:
        if self._counter == 0 and not all(drive.reading for drive in self.drives):
            return self._config.timeout_s  # a device gets time to answer before the agent hears that it does not
        lapses = (drive.lapses_at for drive in self.units.values() if drive.lapses_at > self._told_at)
        return min(self._news_at, self._told_at + _HEARTBEAT_S, *lapses)

    def will(self) -> None:
        """A will could not carry a newer stamp than the measurements before it."""

    def connect(self, now: float) -> None:
        self._news_at = now

    def receive(self, now: float, topic: str, message: Message) -> None:
        setpoint = cast(Setpoint, message)
        self._gate.admit(now, setpoint.stamp, latest_incarnation(self._started_ms, now))
        self._drop_stale_targets(now)
        self._commanded_at = now
        if setpoint.poll:
            self._news_at = now
        if self._has_stopped:
            return
        running, q_mvar = setpoint.running or {}, setpoint.q_mvar or {}
        for unit, drive in self.units.items():
            kept = drive.target or drive.fallback
            if (unit in setpoint.p_mw or unit in running or unit in q_mvar) and drive.is_available(now):
                p_mw = setpoint.p_mw.get(unit, kept.p_mw)
                drive.aim_at(drive.command(p_mw, running.get(unit), q_mvar.get(unit, kept.q_mvar)))
        self._is_told_to_shed = setpoint.shed_mw is not None
        self._shed(now, setpoint.shed_mw or 0.0)
        self._refuse_what_goes_nowhere(setpoint)

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self._rejections.note(now, topic, error)

    def tick(self, now: float) -> list[Publish]:
        self._told = figures = self._figures(now)
        self._told_at, self._news_at, self._counter = now, math.inf, self._counter + 1
        message = Measurement(stamp=(self._started_ms, self._counter), **figures)
        return [Publish(topics.of_bus(self._config.bus, "measurement"), message)]

    def note_values(self, now: float, drive: Drive, values: Values) -> None:
        self._drop_stale_targets(now)
        drive.note_values(now, values)
        self._load = self._metered_load(now) or self._load  # the last load stands while its meter is silent
        if self._figures(now) != self._told:
            self._news_at = now

    def orders(self, now: float, drive: Drive) -> list[Order]:
        """What to write now. For its first timeout, a bridge leaves a device at what an earlier bridge told it."""
        self._drop_stale_targets(now)
        is_undecided = drive.target is None and now < self._config.timeout_s and not self._has_stopped
        if not self._may_write or (is_undecided and all(a.in_force is None for a in drive.actuators.values())):
            return []
        included = [other for other in self._included(drive) if other.is_available(now)]
        told_mw = sum((other.target or other.fallback).p_mw for other in included)
        return drive.orders(now, told_mw, sum(other.fallback.p_mw for other in self._included(drive)))

    def stop(self) -> None:
        """From now on every order is the fallback."""
        self._has_stopped = True
        for drive in self.drives:
            drive.aim_at(None)

    def trouble_with(self, now: float, drive: Drive) -> str | None:
        """What a device that answers is doing wrong."""
        if not drive.is_available(now):
            return "it is stopped, asleep or on standby, or gives no figure for its power"
        if ignored := [setting for actuator in drive.actuators.values() for setting in actuator.ignored]:
            risk = ", so it may keep its last setpoint if the bridge dies" * any("revert" in s.role for s in ignored)
            return f"it takes but does not hold its {' and '.join(map(str, ignored))}{risk}"
        if drive is self._load_meter and not self._included(drive) and (self._load["load_mw"] or 0.0) < 0:
            return "it reads a negative load: turn its sign, or name the units behind it in includes"
        return None

    def _shed(self, now: float, shed_mw: float) -> None:
        for drive in self._relays:
            load_mw = cast(Relay, drive.endpoint).load_mw
            if drive.is_available(now):
                opens = shed_mw > _NEGLIGIBLE_SHED * load_mw
                drive.aim_at(Command(0.0, running=not opens))
                shed_mw -= load_mw * opens

    def _refuse_what_goes_nowhere(self, setpoint: Setpoint) -> None:
        """The rest of the message has been obeyed."""
        if unknown := setpoint.p_mw.keys() - self.units.keys():
            raise PeerError("unknown-unit", f"its file has no unit {min(unknown)}, so that setpoint goes nowhere")
        if setpoint.shed_mw and not self._relays:
            raise PeerError("no-relay", "its file has no [[relays]], so no load is shed")
        q_mvar, v_pu = setpoint.q_mvar or {}, setpoint.v_pu or {}
        for unit, drive in self.units.items():
            is_served = unit in q_mvar and "reactive power" in drive.actuators
            if (q_mvar.get(unit) or unit in v_pu) and drive.actuators and not is_served:
                raise PeerError("no-control", f"unit {unit} cannot be told that reactive power or voltage")

    def _drop_stale_targets(self, now: float) -> None:
        """A unit that has been away must not return to a setpoint which the others have covered since."""
        is_abandoned = now >= self._commanded_at + self._config.timeout_s
        for drive in self.drives:
            if drive.target is not None and (is_abandoned or not drive.is_available(now)):
                drive.aim_at(None)
                if self._may_write and drive.actuators:
                    why = "setpoints have stopped" if is_abandoned else "it is unavailable"
                    log.warning("%s turns to its fallback: %s", drive.endpoint.title, why)

    def _included(self, drive: Drive) -> list[Drive]:
        return [self.units[unit] for unit in getattr(drive.endpoint, "includes", ())]

    def _output_mw(self, now: float, drive: Drive) -> float:
        reading = drive.current(now)
        return reading.p_mw - sum(self._output_mw(now, other) for other in self._included(drive)) if reading else 0.0

    def _metered_load(self, now: float) -> dict[str, float | None] | None:
        if self._load_meter:
            meters, behind = [self._load_meter], self._included(self._load_meter)
        elif self._config.load_from_tie:
            meters = [drive for drive in self.units.values() if drive.endpoint.is_meter]
            behind = [drive for drive in self.units.values() if drive not in meters]
        else:
            return None
        if not all(meter.is_available(now) for meter in meters):
            return None
        metered = [reading for meter in meters if (reading := meter.current(now))]
        load_mw = sum(reading.p_mw for reading in metered) + sum(self._output_mw(now, drive) for drive in behind)
        if any(reading.q_mvar is None for reading in metered):
            return {"load_mw": load_mw}
        readings = filter(None, (drive.current(now) for drive in (*meters, *behind)))
        return {"load_mw": load_mw, "load_mvar": sum(reading.q_mvar or 0.0 for reading in readings)}

    def _figures(self, now: float) -> dict[str, Any]:
        units = {unit: self._unit_meter(now, drive) for unit, drive in self.units.items()}
        figures: dict[str, Any] = {**self._load, "units": units, "v_pu": self._v_pu(now)}
        if self._relays or self._is_told_to_shed:
            opened = (drive for drive in self._relays if drive.in_force("run") == 0)
            figures["shed_mw"] = shed_mw = math.fsum(cast(Relay, drive.endpoint).load_mw for drive in opened)
            if not (self._load_meter or self._config.load_from_tie):
                figures["load_mw"] = self._config.load_mw - shed_mw
        return figures

    def _v_pu(self, now: float) -> float | None:
        """From the first device that reads one."""
        readings = filter(None, (drive.current(now) for drive in self.drives if drive.is_available(now)))
        volts = next((reading.volts for reading in readings if reading.volts and reading.volts > 0), None)
        return volts / self._config.nominal_v if volts and self._config.nominal_v else None

    def _unit_meter(self, now: float, drive: Drive) -> UnitMeter:
        if not (reading := drive.current(now)):
            return UnitMeter(p_mw=0.0, available=False)
        unit, p_mw = cast(UnitDevice, drive.endpoint), self._output_mw(now, drive)
        setpoint_mw = drive.target.p_mw if unit.tie and drive.target else drive.in_force("power")
        return UnitMeter(
            p_mw=p_mw,
            governor_mw=p_mw - setpoint_mw if unit.tie and setpoint_mw is not None else None,
            setpoint_mw=setpoint_mw,
            available=drive.is_available(now),
            available_mw=reading.available_mw,
            energy_mwh=reading.energy_mwh,
            q_mvar=reading.q_mvar,
            running=reading.condition == "working" and drive.in_force("run") != 0 if "run" in drive.actuators else None,
        )
