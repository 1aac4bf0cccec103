"""Says what each device is and reads, what would be written to it and how often, and what a dead bridge means."""

import asyncio
import math
import time
from collections.abc import Iterator

from gridconsensus.bridge.actuator import Actuator, Setting
from gridconsensus.bridge.config import BridgeConfig
from gridconsensus.bridge.drive import Drive
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.maps import WATTS_PER_MW, Device, DeviceError, Reading, Values
from gridconsensus.bridge.ports import Port, open_ports
from gridconsensus.errors import RunError
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.runtime.mqtt.access import Access

_DAY_S = 86_400


async def probe(config: BridgeConfig, access: Access) -> None:
    """Writes nothing. Raises RunError if any device cannot be used."""
    bridge, failures = Bridge(config, may_write=False, started_ms=0), []
    for port, drive in zip(open_ports(config, access, may_write=False), bridge.drives, strict=True):
        try:
            drive.attach(device := await port.identify())
            bridge.note_values(0.0, drive, values := await _first_values(port, drive, config))
            lines = [
                *_facts(device, device.map.reading(values), config),
                *filter(None, [bridge.trouble_with(0.0, drive)]),
            ]
            print(f"{drive.endpoint.label}: {device.name}", *lines, *_plans(drive, values), sep="\n  ")
        except DeviceError as error:
            failures.append(f"{drive.endpoint.label}: {error}")
        finally:
            await port.close()
    if failures:
        raise RunError("; ".join(failures))


def if_the_bridge_dies(drive: Drive) -> tuple[str, bool]:
    """With whether that is as good as the fallback."""
    if drive.endpoint.is_meter:
        return "it is only read", True
    if not (actuator := drive.actuators.get("power") or drive.actuators.get("run")):
        return "it takes no setpoint", False
    if will := drive.will():
        return f"if the bridge dies, the broker publishes the fallback on {will.point}; not if both die", True
    if actuator.lapse_s is None:
        return "it has no revert timer, so it keeps its last setpoint if the bridge dies", False
    start = f"if the bridge dies, after {actuator.lapse_s:g} s it reverts to"
    if not actuator.control.revert_setpoint:
        return f"{start} a default of its own and not to the fallback", False
    if "run" in drive.actuators:
        return f"{start} the fallback's power, but neither starts nor stops", False
    return f"{start} the fallback", True


async def _first_values(port: Port, drive: Drive, config: BridgeConfig) -> Values:
    """An MQTT device speaks when it pleases."""
    deadline = time.monotonic() + (drive.endpoint.silence_s if drive.endpoint.topics else 0.0)
    while True:
        try:
            return await port.read()
        except DeviceError:
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(config.poll_s)


def _facts(device: Device, reading: Reading, config: BridgeConfig) -> Iterator[str]:
    is_rated = math.isfinite(device.p_max_mw)
    text = PowerScale.suited_to(device.p_max_mw if is_rated else reading.p_mw or 1e-3).text
    if device.map.power:
        yield f"power: {text(reading.p_mw)}" + f", {reading.condition}" * (reading.condition != "working")
    if reading.q_mvar is not None:
        yield f"reactive power: {text(reading.q_mvar, 'VAr')}"
    if reading.volts is not None:
        yield f"voltage: {reading.volts:.1f} V" + ", not reported until nominal_v is given" * (not config.nominal_v)
    if reading.available_mw is not None:
        yield f"available: {text(reading.available_mw)}"
    if reading.energy_mwh is not None:
        yield f"stored: {text(reading.energy_mwh, 'Wh')}"
    if is_rated:
        yield f"rated: {text(device.p_min_mw)} to {text(device.p_max_mw)}"


def _plans(drive: Drive, values: Values) -> Iterator[str]:
    for request in drive.endpoint.ask:
        yield f"asked for readings on topic {request.topic} every {request.every_s:g} s, even without --write"
    for quantity, actuator in drive.actuators.items():
        fallback = drive.fallback
        figures = {"power": WATTS_PER_MW * fallback.p_mw, "run": float(fallback.running)}
        figure = figures.get(quantity, WATTS_PER_MW * getattr(drive.endpoint, "fallback_mvar", 0.0))
        when = ", once the agent dispatches it" * (quantity == "reactive power")
        yield f"--write would set its {quantity}{when} (counts are for the fallback):"
        for setting in actuator.settings(figure, figure):
            symbol = "s" if setting.role == "revert timer" else "W" if quantity == "power" else "VAr"
            size = f" × {setting.point.scale:g} {symbol}" * (setting.role != "switch")
            yield f"  {setting}: {setting.amount:g}{size}{_how_often(actuator, setting, values)}"
    yield if_the_bridge_dies(drive)[0]


def _how_often(actuator: Actuator, setting: Setting, values: Values) -> str:
    point, again = setting.point, actuator.again(setting)
    is_steered = setting.role == "setpoint" or (point.value is None and setting.role == "switch")
    if again == "setpoint":
        text = " (0 first, if the setpoint is new)" * point.pulse + ", with each setpoint"
    elif is_steered or point.charging is not None or point.idle is not None:
        text = ", on change"
    else:
        text = ", which it holds already" if setting.is_held(values) else ", once"
    if again != "never" and (again == "timer" or setting.role == "setpoint"):
        text += f" and every {actuator.feed_s:.3g} s ({_DAY_S / actuator.feed_s:,.0f} times a day)"
    return text + "; it cannot be read back" * (setting.is_held(values) is None)
