"""Stand-ins for all the equipment of the `farm` scenario, as the devices of one Modbus server.

    python examples/devices/farm_devices.py --port 5020

The loads and the sun are constant, and the utility makes up the balance. farm/ has a bridge's file for each bus.
"""

import argparse
import asyncio
import time
from contextlib import suppress
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec_device import BASE, Battery, Inverter, Pv, model

HALL_W, SHEDDABLE_W, STORE_W = 15_000, 6000, 10_000
START_S, WATTS_PER_AMPERE, LEAST_AMPERES = 3.0, 690, 6


class Meter(Inverter):
    def __init__(self, read_watts: Any) -> None:
        super().__init__()
        self._read_watts, self._meter = read_watts, model(203, W_SF=1, W=0)
        self.models = [model(1, Mn="Example", Md="meter"), self._meter]

    def advance(self) -> None:
        self._meter.W.cvalue = self._read_watts()


class Plain:
    """Four plain registers, which hold power, state, setpoint and switch."""

    def __init__(self, switch: int = 0) -> None:
        self.setpoint, self.switch, self.switched_at = 0, switch, time.monotonic()

    @property
    def watts(self) -> float:
        return 0.0

    async def serve(self, _code: int, first: int, address: int, _count: int, served: list[int], given: Any) -> None:
        written = dict(enumerate(given or (), address - first))
        if written.get(3, self.switch) != self.switch:
            self.switch, self.switched_at = written[3], time.monotonic()
        self.setpoint = written.get(2, self.setpoint)
        served[:4] = [round(abs(self.watts)), int(bool(self.watts)), self.setpoint, self.switch]


class Diesel(Plain):
    @property
    def watts(self) -> float:
        return max(self.setpoint, 8000) if self.switch and time.monotonic() > self.switched_at + START_S else 0.0


class Charger(Plain):
    @property
    def watts(self) -> float:
        return -WATTS_PER_AMPERE * self.setpoint if self.setpoint >= LEAST_AMPERES else 0.0


def farm() -> list[Inverter | Plain]:
    """In the order of their device ids, from 1."""
    pv, battery, diesel, cars, relay = Pv(45e3), Battery(12e3, 40e3), Diesel(), (Charger(), Charger()), Plain(switch=1)

    def hall_watts() -> float:
        return HALL_W - SHEDDABLE_W * (not relay.switch)

    def import_watts() -> float:
        pv.advance()
        battery.advance()
        return hall_watts() + STORE_W - pv.watts - battery.watts - sum(unit.watts for unit in (diesel, *cars))

    return [Meter(import_watts), pv, Meter(hall_watts), relay, battery, diesel, Meter(lambda: STORE_W), *cars]


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=5020)
    own, devices = parser.parse_args(), []
    for number, device in enumerate(farm(), 1):
        address, words = (BASE, device.words()) if isinstance(device, Inverter) else (0, [0] * 4)
        devices.append(
            SimDevice(number, SimData(address, values=words, datatype=DataType.REGISTERS), action=device.serve)
        )
    await ModbusTcpServer(devices, address=(own.host, own.port)).serve_forever()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
