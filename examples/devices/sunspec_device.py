"""A simulated SunSpec PV inverter or battery on Modbus TCP. pysunspec2 encodes its registers and pymodbus serves them.

    python examples/devices/sunspec_device.py pv --kw 40 --port 5020
    python examples/devices/sunspec_device.py battery --kw 30 --kwh 60 --port 5021

The inverter has the older models 103, 120, 122 and 123, and the battery 701, 702, 704 and 713. Any register may be
written: WAval is the sunshine, and a state of FAULT stops the unit.
"""

import argparse
import asyncio
import math
import struct
import time
from contextlib import suppress
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model

BASE = 40000
LAG_S = 0.1


def model(number: int, **points: float | str) -> Any:
    """Scale factors must come before the points that they scale."""
    made = Model(number)
    for name, value in points.items():
        made.points[name].cvalue = value
    return made


class Inverter:
    models: list[Any]

    def __init__(self) -> None:
        self.watts = 0.0
        self.reverts_at = math.inf
        self._advanced_at = time.monotonic()

    def settle_on(self, watts: float) -> float:
        """Move towards this power, and return the time that has passed."""
        elapsed_s, self._advanced_at = time.monotonic() - self._advanced_at, time.monotonic()
        self.watts = watts + (self.watts - watts) * math.exp(-elapsed_s / LAG_S)
        return elapsed_s

    def advance(self) -> None:
        raise NotImplementedError

    def note_write(self, written: Any) -> None:
        raise NotImplementedError

    def words(self) -> list[int]:
        data = b"SunS" + b"".join(each.get_mb() for each in self.models) + b"\xff\xff\x00\x00"
        return list(struct.unpack(f">{len(data) // 2}H", data))

    async def serve(self, _code: int, first: int, address: int, _count: int, served: list[int], given: Any) -> None:
        """pymodbus calls this before it answers each request."""
        self.advance()
        words, start = self.words(), 2
        if given:
            words[address - first : address - first + len(given)] = given
            for each in self.models:
                end = start + len(each.get_mb()) // 2
                if start <= address - first < end:
                    each.set_mb(struct.pack(f">{end - start}H", *words[start:end]))
                    self.note_write(each)
                start = end
        served[: len(words)] = words


class Pv(Inverter):
    """It gives what the sun offers, up to a cap that lapses."""

    def __init__(self, rating_w: float) -> None:
        super().__init__()
        self.meter = model(103, W_SF=1, W=0, St=4)
        self.nameplate = model(120, DERTyp=4, WRtg_SF=1, WRtg=rating_w)
        self.sun = model(122, WAval_SF=1, WAval=0.75 * rating_w)
        self.cap = model(123, WMaxLimPct_SF=-2, WMaxLimPct=100, WMaxLimPct_RvrtTms=0, WMaxLim_Ena=0)
        self.models = [model(1, Mn="Example", Md="PV inverter"), self.meter, self.nameplate, self.sun, self.cap]

    def note_write(self, written: Any) -> None:
        if written is self.cap:
            self.reverts_at = time.monotonic() + (self.cap.WMaxLimPct_RvrtTms.value or math.inf)

    def advance(self) -> None:
        if time.monotonic() >= self.reverts_at:
            self.cap.WMaxLim_Ena.value, self.reverts_at = 0, math.inf
        share = self.cap.WMaxLimPct.cvalue / 100 if self.cap.WMaxLim_Ena.value else 1.0
        self.settle_on(min(self.sun.WAval.cvalue, share * self.nameplate.WRtg.cvalue) * (self.meter.St.value == 4))
        self.meter.W.cvalue = self.watts


class Battery(Inverter):
    """It follows a signed setpoint while it has the energy or the room."""

    def __init__(self, rating_w: float, capacity_wh: float) -> None:
        super().__init__()
        self.stored_wh = capacity_wh / 2
        self.meter = model(701, W_SF=1, W=0, St=1, InvSt=3, ConnSt=1)
        self.nameplate = model(702, W_SF=1, WMaxRtg=rating_w, WChaRteMaxRtg=rating_w, WDisChaRteMaxRtg=rating_w)
        self.control = model(704, WSet_SF=0, WSetEna=0, WSetMod=0, WSet=0, WSetRvrt=0, WSetEnaRvrt=0, WSetRvrtTms=0)
        self.store = model(713, WH_SF=1, Pct_SF=-2, WHRtg=capacity_wh, Sta=0)
        self.models = [model(1, Mn="Example", Md="battery"), self.meter, self.nameplate, self.control, self.store]

    def note_write(self, written: Any) -> None:
        if written is self.control:
            self.reverts_at = time.monotonic() + (self.control.WSetRvrtTms.value or math.inf)

    def advance(self) -> None:
        control, rating_w, capacity_wh = self.control, self.nameplate.WMaxRtg.cvalue, self.store.WHRtg.cvalue
        if time.monotonic() >= self.reverts_at:
            control.WSet.value, control.WSetEna.value = control.WSetRvrt.value, control.WSetEnaRvrt.value
            self.reverts_at = math.inf
        obeys = control.WSetEna.value == 1 and control.WSetMod.value == 1 and self.meter.InvSt.value == 3
        least_w, most_w = -rating_w * (self.stored_wh < capacity_wh), rating_w * (self.stored_wh > 0)
        elapsed_s = self.settle_on(min(max(control.WSet.cvalue, least_w), most_w) * obeys)
        self.stored_wh = min(max(self.stored_wh - self.watts * elapsed_s / 3600, 0), capacity_wh)
        self.meter.W.cvalue, self.store.WHAvail.cvalue = self.watts, self.stored_wh
        self.store.SoC.cvalue = 100 * self.stored_wh / capacity_wh


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["pv", "battery"])
    parser.add_argument("--kw", type=float, default=30.0, help="its rating, up to 300")
    parser.add_argument("--kwh", type=float, default=60.0, help="a battery's capacity, up to 600")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=5020)
    own = parser.parse_args()
    inverter = Pv(1e3 * own.kw) if own.kind == "pv" else Battery(1e3 * own.kw, 1e3 * own.kwh)
    registers = SimData(BASE, values=inverter.words(), datatype=DataType.REGISTERS)
    await ModbusTcpServer(SimDevice(1, registers, action=inverter.serve), address=(own.host, own.port)).serve_forever()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
