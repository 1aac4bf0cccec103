"""The bridge's logic: what to tell the agent, and what to write to each device. It does no I/O and reads no clock."""

import math
from dataclasses import dataclass
from typing import cast

from gridconsensus.bridge.config import BridgeConfig, UnitDevice
from gridconsensus.bridge.registers import WATTS_PER_MW, Device, Reading, Write
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, Setpoint, UnitMeter
from gridconsensus.protocol.guards import CommandGate, Rejections, latest_incarnation, log
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.wire import Message, PeerError

_HEARTBEAT_S = 1.0
_ARMINGS_PER_REVERT = 3
"""So that a device's timer outlasts two that are lost."""


@dataclass(frozen=True, slots=True)
class Order:
    """Registers to write in turn, stopping at the first that fails, and what holds once all are written."""

    writes: list[Write]
    p_mw: float
    armed_at: float


@dataclass(slots=True)
class Drive:
    """One unit's device."""

    config: UnitDevice
    revert_s: float
    device: Device | None = None
    reading: Reading | None = None
    read_at: float = 0.0
    target_mw: float | None = None
    """The agent's setpoint. None stands for the fallback."""
    in_force_mw: float | None = None
    """What the device was last told, as far as is known."""
    armed_at: float = -math.inf
    """When its timer and switches were last written. After any doubt, never."""

    def attach(self, device: Device) -> None:
        """It may have restarted since it was last reached."""
        self.device, self.in_force_mw, self.armed_at = device, None, -math.inf

    def within_limits(self, p_mw: float) -> float:
        assert self.device is not None
        least_mw, most_mw = self.config.limits_mw
        return min(max(p_mw, least_mw, self.device.p_min_mw), most_mw, self.device.p_max_mw)

    def order(self, now: float) -> Order | None:
        if self.device is None or (setpoint := self.device.registers.setpoint) is None:
            return None
        fallback_mw = self.within_limits(self.config.fallback_mw)
        p_mw = fallback_mw if self.target_mw is None else self.within_limits(self.target_mw)
        if self.in_force_mw is None or now >= self.armed_at + self.revert_s / _ARMINGS_PER_REVERT:
            return Order(self.device.registers.arming(p_mw, fallback_mw, self.revert_s), p_mw, now)
        write = setpoint.write(p_mw * WATTS_PER_MW)
        return Order([write] * (write != setpoint.write(self.in_force_mw * WATTS_PER_MW)), p_mw, self.armed_at)


class Bridge:
    """A `Machine` towards the agent. Each poll of a device goes `note_reading`, `order`, then `note_outcome`."""

    def __init__(self, config: BridgeConfig, may_write: bool, started_ms: int) -> None:
        self.subscriptions: Subscriptions = {topics.of_bus(config.bus, "setpoint"): Setpoint}
        self.name = f"the bridge of bus {config.bus}"
        self._config, self._may_write, self._started_ms = config, may_write, started_ms
        self._drives = {unit.id: Drive(unit, config.revert_s) for unit in config.units}
        self._gate, self._rejections = CommandGate(config.timeout_s), Rejections(self.name)
        self._load_mw: float | None = None if config.load_meter else config.load_mw
        self._commanded_at = 0.0
        self._has_stopped = False
        self._told: object = None
        self._told_at, self._counter = -math.inf, 0
        self._news_at = math.inf

    @property
    def deadline(self) -> float:
        awaits_a_device = self._load_mw is None or not all(drive.reading for drive in self._drives.values())
        if awaits_a_device and self._counter == 0:  # it gets time to answer before the agent hears that it does not
            return self._config.timeout_s
        lapses = (drive.read_at + self._config.timeout_s for drive in self._drives.values())
        return min(self._news_at, self._told_at + _HEARTBEAT_S, *(at for at in lapses if at > self._told_at))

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
        for unit, drive in self._drives.items():
            if unit in setpoint.p_mw and self._is_available(now, drive) and not self._has_stopped:
                drive.target_mw = setpoint.p_mw[unit]
        if unknown := setpoint.p_mw.keys() - self._drives.keys():
            raise PeerError("unknown-unit", f"its file has no unit {min(unknown)}, so that setpoint goes nowhere")

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self._rejections.note(now, topic, error)

    def tick(self, now: float) -> list[Publish]:
        self._told = load_mw, units = self._figures(now)
        self._told_at, self._news_at, self._counter = now, math.inf, self._counter + 1
        message = Measurement(stamp=(self._started_ms, self._counter), load_mw=load_mw, units=units)
        return [Publish(topics.of_bus(self._config.bus, "measurement"), message)]

    def attach(self, unit: str, device: Device) -> None:
        self._drives[unit].attach(device)

    def note_reading(self, now: float, unit: str | None, reading: Reading) -> None:
        """`unit` is None for the load meter. The last load stands while that is silent."""
        if unit is not None:
            self._drop_stale_targets(now)
            self._drives[unit].reading, self._drives[unit].read_at = reading, now
        elif reading.running:
            self._load_mw = reading.p_mw
        if self._figures(now) != self._told:
            self._news_at = now

    def order(self, now: float, unit: str) -> Order | None:
        """What to write now. For its first timeout, a bridge leaves a device at what an earlier bridge told it."""
        self._drop_stale_targets(now)
        drive = self._drives[unit]
        is_undecided = drive.target_mw is None and drive.in_force_mw is None and now < self._config.timeout_s
        return drive.order(now) if self._may_write and (self._has_stopped or not is_undecided) else None

    def note_outcome(self, unit: str, order: Order, was_taken: bool) -> None:
        drive = self._drives[unit]
        drive.in_force_mw, drive.armed_at = (order.p_mw, order.armed_at) if was_taken else (None, -math.inf)

    def stop(self) -> None:
        """From now on every order is the fallback."""
        self._has_stopped = True
        for drive in self._drives.values():
            drive.target_mw = None

    def _is_available(self, now: float, drive: Drive) -> bool:
        return bool(drive.reading and drive.reading.running and now < drive.read_at + self._config.timeout_s)

    def _drop_stale_targets(self, now: float) -> None:
        """A unit that has been away must not return to a setpoint which the others have covered since."""
        is_abandoned = now >= self._commanded_at + self._config.timeout_s
        for unit, drive in self._drives.items():
            if drive.target_mw is not None and (is_abandoned or not self._is_available(now, drive)):
                drive.target_mw = None
                if self._may_write:
                    why = "setpoints have stopped" if is_abandoned else "it is unavailable"
                    log.warning("unit %s turns to its fallback: %s", unit, why)

    def _figures(self, now: float) -> tuple[float, dict[str, UnitMeter]]:
        units = {}
        for unit, drive in self._drives.items():
            if drive.reading and now < drive.read_at + self._config.timeout_s:
                p_mw, running, available_mw, energy_mwh = drive.reading
                units[unit] = UnitMeter(
                    p_mw=p_mw,
                    setpoint_mw=drive.in_force_mw,
                    available=running,
                    available_mw=available_mw,
                    energy_mwh=energy_mwh,
                )
            else:
                units[unit] = UnitMeter(p_mw=0.0, available=False)
        return self._config.load_mw if self._load_mw is None else self._load_mw, units
