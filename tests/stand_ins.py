"""Modbus devices on a server that shares no code with pymodbus, and a bridge whose clock the test moves."""

import asyncio
import struct
import tomllib
from collections import Counter
from contextlib import suppress

from sunspec2.device import Model

from gridconsensus.bridge.config import BridgeConfig
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.ports import open_ports
from gridconsensus.bridge.service import Poller
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.machine import deliver

ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 2, 3, 4


class Refused(Exception):
    """With the Modbus exception code."""


class Silent(Exception):
    pass


class StandIn:
    """Plain registers. A habit overrides `read` or `write`."""

    delay_s = 0

    def __init__(self, words=None):
        self.words, self.writes, self.functions = dict(words or {}), [], Counter()

    def read(self, address, count):
        if not all(at in self.words for at in range(address, address + count)):
            raise Refused(ILLEGAL_ADDRESS)
        return [self.words[at] for at in range(address, address + count)]

    def write(self, function, address, words):
        StandIn.read(self, address, len(words))
        self.words.update(enumerate(words, address))

    def answer(self, request):
        function, address, second = struct.unpack(">BHH", request[:5])
        if function == 1:
            return bytes([1, 1, sum(bit << n for n, bit in enumerate(self.read(address, second)))])
        if function in (3, 4):
            return struct.pack(f">BB{second}H", function, 2 * second, *self.read(address, second))
        words = list(struct.unpack(f">{second}H", request[6:])) if function == 16 else [second]
        self.write(function, address, [int(bool(second))] if function == 5 else words)
        self.writes.append(address)
        self.functions[function] += 1
        return request[:5]

    async def serve(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                await asyncio.sleep(self.delay_s)
                try:
                    answer = self.answer(request)
                except Refused as refusal:
                    answer = bytes([request[0] | 0x80, *refusal.args])
                except Silent:
                    continue
                writer.write(struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit) + answer)
        writer.close()


def model(number, **points):
    """Scale factors must come before the points that they scale."""
    made = Model(number)
    for name, value in points.items():
        made.points[name].cvalue = value
    return made


def dc_inputs(**watts):
    made = Model(160, data={"DCW_SF": 0, "N": len(watts), "module": [{"IDStr": n, "DCW": w} for n, w in watts.items()]})
    made.L.value = 8 + 20 * len(watts)
    return made


class SunSpec(StandIn):
    """pysunspec2 encodes it. `device[123].WMaxLimPct` is a point of the first such model."""

    def __init__(self, *models, base=40000, end=b"\xff\xff\0\0"):
        self.models, self._base, self._end = models, base, end
        super().__init__(self._image())

    def __getitem__(self, number):
        return next(each for each in self.models if each.model_id == number)

    def _image(self):
        data = b"SunS" + b"".join(each.get_mb() for each in self.models) + self._end
        return {at: word for at, (word,) in enumerate(struct.iter_unpack(">H", data), self._base)}

    def address(self, number, name):
        before = self.models[: self.models.index(self[number])]
        return self._base + 2 + sum(len(each.get_mb()) // 2 for each in before) + self[number].points[name].offset

    def count(self, number, name):
        return self.writes.count(self.address(number, name))

    def holds(self, number, *names):
        return [self[number].points[name].cvalue for name in names]

    def read(self, address, count):
        self.words = self._image()
        return super().read(address, count)

    def write(self, function, address, words):
        self.words, start = self._image(), self._base + 2
        super().write(function, address, words)
        for each in self.models:
            end = start + len(each.get_mb()) // 2
            if start <= address < end:
                each.set_mb(b"".join(self.words[at].to_bytes(2) for at in range(start, end)))
            start = end


def inverter(maker="Acme", kind="", kw=10, **control):
    """The models of a PV inverter that takes a cap."""
    cap = {"WMaxLimPct": 100, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0} | control
    return [
        model(1, Mn=maker, Md=kind),
        model(103, W_SF=0, W=4000, St=4, StVnd=4),
        model(120, WRtg_SF=0, WRtg=1000 * kw),
        model(123, WMaxLimPct_SF=-2, **{name: value for name, value in cap.items() if value is not None}),
    ]


class Site:
    """The bridge's own pollers over real sockets, with no broker. Its clock moves only when told."""

    def __init__(self):
        self.time_s, self._servers, self.ports, self._counter = 0.0, [], [], 0

    def now(self):
        return self.time_s

    def reschedule(self):
        pass

    async def place(self, device):
        """The keys by which a file reaches it."""
        self._servers.append(server := await asyncio.start_server(device.serve, "127.0.0.1", 0))
        return f'host = "127.0.0.1"\nport = {server.sockets[0].getsockname()[1]}\n'

    async def start(self, text):
        self.config = BridgeConfig.model_validate(tomllib.loads(f'bus = "b"\n{text}'))
        self.bridge, self.ports = Bridge(self.config, True, 1), open_ports(self.config, None, True)
        pairs = zip(self.ports, self.bridge.drives, strict=True)
        self._pollers = [Poller(port, drive, self.bridge, self, True) for port, drive in pairs]
        return await self.run(1)

    async def start_unit(self, device, keys="fallback_kw = 2", top=""):
        return (await self.start(f'{top}\n[[units]]\nid = "u"\n{await self.place(device)}{keys}')).units["u"]

    async def run(self, seconds, kw=None, **keys):
        """Poll once a second, with these setpoints if any. Return the last measurement."""
        for _ in range(seconds):
            self.time_s += 1
            if kw is not None:
                self._counter += 1
                p_mw = {unit: value / 1000 for unit, value in (kw if isinstance(kw, dict) else {"u": kw}).items()}
                setpoint = Setpoint(stamp=(1, self._counter), p_mw=p_mw, **keys)
                deliver(self.bridge, self.time_s, "bus/b/setpoint", setpoint)
            for poller in self._pollers:
                await poller.poll()
        return self.bridge.tick(self.time_s)[0].message

    async def unit(self, seconds, kw=None, **keys):
        return (await self.run(seconds, kw, **keys)).units["u"]

    async def close(self):
        for port in self.ports:
            await port.close()
        for server in self._servers:
            server.close()
        await asyncio.sleep(0)
