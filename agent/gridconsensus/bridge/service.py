"""Runs a bridge: its machine over MQTT, and a loop for each device that polls it and writes its orders."""

import asyncio
import math
import time
from collections.abc import Iterator
from contextlib import suppress

from gridconsensus.bridge.config import BridgeConfig, Endpoint, UnitDevice
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.modbus import Link
from gridconsensus.bridge.registers import Device, DeviceError, Reading, RefusalError
from gridconsensus.bridge.sunspec import discover
from gridconsensus.errors import RunError
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.protocol.guards import log
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host

_RETRY_S = 1.0


class Port:
    """One device on its link."""

    def __init__(self, endpoint: Endpoint, link: Link) -> None:
        self.endpoint, self.link = endpoint, link
        self.unit = endpoint.id if isinstance(endpoint, UnitDevice) else None
        self.label = f"{f'unit {self.unit}' if self.unit else 'the load meter'} at {endpoint}"

    async def identify(self) -> Device:
        if self.endpoint.registers:
            return Device("a register map", self.endpoint.registers)
        discovery = discover(is_load=self.unit is None)
        try:
            span = next(discovery)
            while True:
                try:
                    words = await self.link.read(self.endpoint.device_id, span)
                except RefusalError as refusal:
                    span = discovery.throw(refusal)
                else:
                    span = discovery.send(words)
        except StopIteration as end:
            device: Device = end.value
            return device

    async def read(self, device: Device) -> Reading:
        words = {}
        for span in device.registers.spans():
            for address, word in enumerate(await self.link.read(self.endpoint.device_id, span), span.address):
                words[span.table, address] = word
        return device.registers.reading(words)

    def caveats(self, device: Device) -> Iterator[str]:
        """What someone who lets the bridge write should know."""
        registers = device.registers
        if self.unit is None:
            return
        if not registers.setpoint:
            yield "it takes no setpoint"
        elif not registers.revert_timer:
            yield "it has no revert timer, so it keeps its last setpoint if the bridge dies"
        elif not registers.revert_setpoint:
            yield "if the bridge dies, it reverts to a default of its own and not to the fallback"


class Poller:
    """It ends by an event and is never cancelled, because pymodbus would swallow the cancellation."""

    def __init__(self, port: Port, bridge: Bridge, host: Host, config: BridgeConfig, stop: asyncio.Event) -> None:
        self._port, self._bridge, self._host, self._config, self._stop = port, bridge, host, config, stop
        self._trouble: str | None = None
        self._known: Device | None = None

    async def run(self, may_write: bool) -> None:
        port, device = self._port, None
        while True:
            is_last, wait_s = self._stop.is_set(), self._config.poll_s
            try:
                device = device or await self._attach(may_write)
                reading = await port.read(device)
                self._bridge.note_reading(self._host.now(), port.unit, reading)
                self._host.reschedule()
                refusal = await self._obey(port.unit) if port.unit else None
                self._note(refusal or (None if reading.running else "it is stopped, or gives no figure for its power"))
            except DeviceError as error:
                device, wait_s = None, max(wait_s, _RETRY_S if self._trouble else 0.0)
                self._note(str(error))
            if is_last:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), wait_s)

    async def _attach(self, may_write: bool) -> Device:
        device = await self._port.identify()
        if device != self._known:
            self._known = device
            log.info("%s: %s", self._port.label, device.name)
            for caveat in self._port.caveats(device) if may_write else ():
                log.warning("%s: %s", self._port.label, caveat)
        if self._port.unit:
            self._bridge.attach(self._port.unit, device)
        return device

    async def _obey(self, unit: str) -> str | None:
        """Return the device's refusal, if any. It is still metered, so the agent sees that it does not follow."""
        if order := self._bridge.order(self._host.now(), unit):
            try:
                for write in order.writes:
                    await self._port.link.write(self._port.endpoint.device_id, write)
            except RefusalError as refusal:
                self._bridge.note_outcome(unit, order, was_taken=False)
                return str(refusal)
            self._bridge.note_outcome(unit, order, was_taken=True)
        return None

    def _note(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            log.warning("%s: %s", self._port.label, trouble or "it is in order again")
        self._trouble = trouble


async def run_bridge(config: BridgeConfig, access: Access, may_write: bool) -> None:
    """Until cancelled. However it ends, each device is first given its fallback."""
    bridge, stop = Bridge(config, may_write, time.time_ns() // 1_000_000), asyncio.Event()
    host, ports = Host(bridge.name, [bridge], access), _ports(config)
    hosting = asyncio.create_task(host.run())
    pollers = [asyncio.create_task(Poller(port, bridge, host, config, stop).run(may_write)) for port in ports]
    try:
        done, _ = await asyncio.wait([hosting, *pollers], return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        bridge.stop()
        stop.set()
        await asyncio.wait(pollers)
        for port in ports:
            port.link.close()
        hosting.cancel()
        await asyncio.wait([hosting])


async def probe(config: BridgeConfig) -> None:
    """Print what each device is and reads. Raises RunError if any cannot be used."""
    failures = []
    for port in _ports(config):
        try:
            device = await port.identify()
            print(
                f"{port.label}: {device.name}",
                *_facts(device, await port.read(device)),
                *port.caveats(device),
                sep="\n  ",
            )
        except DeviceError as error:
            failures.append(f"{port.label}: {error}")
        finally:
            port.link.close()
    if failures:
        raise RunError("; ".join(failures))


def _facts(device: Device, reading: Reading) -> Iterator[str]:
    is_rated = math.isfinite(device.p_max_mw)
    text = PowerScale.suited_to(device.p_max_mw if is_rated else reading.p_mw).text
    yield f"power: {text(reading.p_mw)}" + ", stopped" * (not reading.running)
    if reading.available_mw is not None:
        yield f"available: {text(reading.available_mw)}"
    if reading.energy_mwh is not None:
        yield f"stored: {text(reading.energy_mwh, 'Wh')}"
    if is_rated:
        yield f"rated: {text(device.p_min_mw)} to {text(device.p_max_mw)}"
    if setpoint := device.registers.setpoint:
        yield f"setpoint: {setpoint.type} at address {setpoint.address}, in steps of {setpoint.scale:g} W"


def _ports(config: BridgeConfig) -> list[Port]:
    endpoints = [*config.units, *filter(None, [config.load_meter])]
    # A request gets a third of the timeout, so that one lost answer does not make a unit unavailable.
    links = {(e.host, e.port): Link(e.host, e.port, config.timeout_s / 3) for e in endpoints}
    return [Port(endpoint, links[endpoint.host, endpoint.port]) for endpoint in endpoints]
