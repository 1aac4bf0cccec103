"""What the bridge needs of a way to a device, and which way each device has."""

from collections.abc import Callable
from typing import Protocol

from gridconsensus.bridge.actuator import Setting
from gridconsensus.bridge.config import BridgeConfig
from gridconsensus.bridge.drive import Drive
from gridconsensus.bridge.maps import Device, Values
from gridconsensus.bridge.modbus import Link, ModbusPort
from gridconsensus.bridge.mqtt import MqttPort
from gridconsensus.runtime.mqtt.access import Access


class Port(Protocol):
    """Each request raises DeviceError if it fails."""

    on_answer: Callable[[], None]

    async def identify(self) -> Device: ...

    async def read(self) -> Values: ...

    async def write(self, setting: Setting) -> None: ...

    async def close(self) -> None: ...


def open_ports(config: BridgeConfig, access: Access, may_write: bool) -> list[Port]:
    """One for each of the file's endpoints."""
    links = {(each.host, each.port): Link(each.host, each.port) for each in config.endpoints if each.host}
    ports: list[Port] = []
    for endpoint in config.endpoints:
        if endpoint.host:
            ports.append(ModbusPort(endpoint, config, links[endpoint.host, endpoint.port]))
        else:
            ports.append(MqttPort(endpoint, access, Drive(endpoint, config).will() if may_write else None))
    return ports
