"""Runs a bridge: its machine over MQTT, and a loop for each device that polls it and writes its orders."""

import asyncio
import time
from collections import Counter
from contextlib import suppress

from gridconsensus.bridge.config import BridgeConfig
from gridconsensus.bridge.drive import Drive
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.maps import Device, DeviceError, RefusalError
from gridconsensus.bridge.ports import Port, open_ports
from gridconsensus.bridge.probe import if_the_bridge_dies
from gridconsensus.protocol.guards import log
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host

_RETRY_S = 1.0
_TALLY_S = 3600.0


class Poller:
    """It ends by an event and is never cancelled, so that no order is left half written."""

    def __init__(self, port: Port, drive: Drive, bridge: Bridge, host: Host, may_write: bool) -> None:
        self._port, self._drive, self._bridge, self._host, self._may_write = port, drive, bridge, host, may_write
        self._label = drive.endpoint.label
        self._trouble: str | None = None
        self._is_attached = False
        self._writes: Counter[str] = Counter()
        port.on_answer = lambda: drive.note_answer(host.now())

    async def run(self, poll_s: float, stop: asyncio.Event) -> None:
        tally_at = _TALLY_S
        while True:
            is_last, was_lost = stop.is_set(), not self._is_attached
            await self.poll()
            wait_s = max(poll_s, _RETRY_S) if was_lost and not self._is_attached else poll_s
            if self._may_write and self._drive.actuators and (is_last or self._host.now() >= tally_at):
                tally_at += _TALLY_S
                self._log_writes()
            if is_last:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), wait_s)

    async def poll(self) -> None:
        try:
            self._note(await self._read_and_write())
        except DeviceError as error:
            self._is_attached = False
            self._drive.note_failure(self._host.now())
            self._note(str(error))
        self._host.reschedule()

    async def _read_and_write(self) -> str | None:
        """Return what is wrong. A device that refuses a write is still metered, so the agent sees it not follow."""
        if not self._is_attached:
            self._attach(await self._port.identify())
        values = await self._port.read()
        self._bridge.note_values(self._host.now(), self._drive, values)
        self._host.reschedule()
        refusal = None
        for order in self._bridge.orders(self._host.now(), self._drive):
            taken = 0
            try:
                for setting in order.writes:
                    await self._port.write(setting)
                    self._writes[str(setting)] += 1
                    taken += 1
            except RefusalError as error:
                refusal = str(error)
            order.actuator.note_outcome(self._host.now(), order, taken)
        return refusal or self._bridge.trouble_with(self._host.now(), self._drive)

    def _attach(self, device: Device) -> None:
        is_news, self._is_attached = device != self._drive.device, True
        self._drive.attach(device)
        if is_news:
            log.info("%s: %s", self._label, device.name)
            outlook, is_safe = if_the_bridge_dies(self._drive)
            if self._may_write and not is_safe:
                log.warning("%s: %s", self._label, outlook)

    def _log_writes(self) -> None:
        each = "".join(f"; {count} to the {name}" for name, count in self._writes.items())
        log.info("%s: %d writes in %.0f s%s", self._label, self._writes.total(), self._host.now(), each)

    def _note(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            log.warning("%s: %s", self._label, trouble or "it is in order again")
        self._trouble = trouble


async def run_bridge(config: BridgeConfig, access: Access, may_write: bool) -> None:
    """Until cancelled. However it ends, each device is first given its fallback."""
    bridge, stop = Bridge(config, may_write, time.time_ns() // 1_000_000), asyncio.Event()
    host, ports = Host(bridge.name, [bridge], access), open_ports(config, access, may_write)
    hosting = asyncio.create_task(host.run())
    pollers = [
        asyncio.create_task(Poller(port, drive, bridge, host, may_write).run(config.poll_s, stop))
        for port, drive in zip(ports, bridge.drives, strict=True)
    ]
    try:
        done, _ = await asyncio.wait([hosting, *pollers], return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        bridge.stop()
        stop.set()
        await asyncio.wait(pollers)
        await asyncio.gather(*(port.close() for port in ports))
        hosting.cancel()
        await asyncio.wait([hosting])
