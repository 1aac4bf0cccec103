"""`gridconsensus bridge` between a real broker and real Modbus servers, which mbpoll reads and writes independently."""

import itertools
import re
import signal
import subprocess
import sys
import threading

import pytest

from support import ROOT, cli, free_port, is_listening, require, wait_until

# Addresses in the example's devices, by the SunSpec specification's offsets: a model's start, then its point.
BATTERY_W, BATTERY_STATE = 40070 + 10, 40070 + 4
WSET, WSET_REVERT, WSET_TIMER = (40070 + 155 + 52 + offset for offset in (24, 26, 31))
WSET_ENABLED = WSET - 2
PV_W, PV_SUN = 40070 + 14, 40070 + 52 + 28 + 31


def mbpoll(device, address, *values, wide=False):
    flags = ["-1", "-0", "-p", str(device.port), "-r", str(address), *["-t", "4:int", "-B"] * wide]
    command = [require("mbpoll"), *flags, "127.0.0.1", *map(str, values)]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return None if values else int(re.search(r"\]:\s+(?:\d+ \()?(-?\d+)", said)[1])


@pytest.fixture
def device(processes):
    def start(kind, *flags, port=None):
        port = port or free_port()
        started = processes.start(
            sys.executable, ROOT / "examples/devices/sunspec_device.py", kind, "--port", port, *flags
        )
        started.port = port
        wait_until(lambda: is_listening(port), describe=started.log.read_text)
        return started

    return start


def unit(name, device, keys="fallback_kw = 2"):
    return f'[[units]]\nid = "{name}"\nhost = "127.0.0.1"\nport = {device.port}\n{keys}\n'


class Agent:
    """Stands in for a bus's agent: it repeats `kw` as its setpoints, and keeps the measurements."""

    def __init__(self, tap):
        self.kw, self.keys, self._tap, self._ended = None, {}, tap, threading.Event()
        self._thread = threading.Thread(target=self._repeat)
        self._thread.start()

    def _repeat(self):
        for counter in itertools.count(1):
            if kw := self.kw:
                p_mw = {name: value / 1000 for name, value in kw.items()}
                self._tap.publish("grid/main/bus/b/setpoint", {"v": 1, "stamp": [1, counter], "p_mw": p_mw} | self.keys)
            if self._ended.wait(0.1):
                return

    @property
    def measurement(self):
        return self._tap.latest.get("grid/main/bus/b/measurement") or {"units": {}}

    def sees(self, name, **expected):
        def meter():
            found = self.measurement["units"].get(name, {})
            return all(found.get(key) == pytest.approx(value) for key, value in expected.items()) and found

        return wait_until(meter, 30, lambda: self.measurement)

    def close(self):
        self._ended.set()
        self._thread.join()


@pytest.fixture
def agent(broker, tap_on):
    stand_in = Agent(tap_on(broker.port))
    yield stand_in
    stand_in.close()


@pytest.fixture
def bridge(processes, broker, write):
    def start(tables, *flags):
        file = write(f'bus = "b"\npoll_s = 0.05\ntimeout_s = 1.5\nrevert_s = 2\n{tables}', "bridge.toml")
        return processes.gridconsensus("bridge", file, "--broker", broker.url, *flags)

    return start


@pytest.mark.long
def test_a_battery_and_an_inverter_are_discovered_metered_and_commanded(device, agent, bridge):
    battery, pv = device("battery"), device("pv", "--kw", 40)
    agent.kw = {"battery": -12, "pv": 35}
    process = bridge(unit("battery", battery) + unit("pv", pv), "--write")
    assert agent.sees("battery", p_mw=-0.012, setpoint_mw=-0.012)["energy_mwh"] == pytest.approx(0.03, abs=2e-4)
    assert [mbpoll(battery, at, wide=True) for at in (WSET, WSET_REVERT, WSET_TIMER)] == [-12_000, 2000, 2]
    assert mbpoll(battery, BATTERY_W) == -1200  # in tens of watts
    agent.sees("pv", p_mw=0.03, available_mw=0.03)
    mbpoll(pv, PV_SUN, 3800)
    agent.sees("pv", p_mw=0.035, available_mw=0.038)

    agent.kw = {"battery": 500, "pv": 35}
    agent.sees("battery", p_mw=0.03, setpoint_mw=0.03)
    mbpoll(battery, BATTERY_STATE, 6)
    agent.sees("battery", available=False)
    process.send_signal(signal.SIGHUP)
    assert process.wait(20) == 0 and "Traceback" not in process.log.read_text()
    assert re.search(r"unit pv .*: \d+ writes in .*; 1 to the switch at", process.log.read_text())
    assert mbpoll(pv, PV_SUN - 31 + 46 + 5) == 500  # its fallback: 5.00% of its rating


@pytest.mark.long
def test_without_the_flag_nothing_is_written(device, agent, bridge):
    battery, agent.kw = device("battery"), {"battery": 10}
    process = bridge(unit("battery", battery))
    wait_until(lambda: agent.measurement.get("stamp", [0, 0])[1] > 3)
    process.terminate()
    assert process.wait(20) == 0 and "give --write" in process.log.read_text()
    assert [mbpoll(battery, WSET_ENABLED), *(mbpoll(battery, at, wide=True) for at in (WSET, WSET_TIMER))] == [0, 0, 0]


@pytest.mark.long
def test_it_fails_safe_whichever_part_is_lost(device, agent, bridge, broker):
    battery, agent.kw = device("battery"), {"battery": 10}
    process = bridge(unit("battery", battery), "--write")

    def gives(kw):
        wait_until(lambda: mbpoll(battery, BATTERY_W) == 100 * kw, 30, process.log.read_text)

    gives(10)
    agent.kw = None
    gives(2)
    agent.kw = {"battery": 10}
    gives(10)

    for frozen in (broker, process):  # a frozen bridge leaves it to the device's own timer
        frozen.send_signal(signal.SIGSTOP)
        gives(2)
        frozen.send_signal(signal.SIGCONT)
        gives(10)

    battery.send_signal(signal.SIGSTOP)
    agent.sees("battery", available=False, p_mw=0)
    battery.send_signal(signal.SIGCONT)
    agent.sees("battery", available=True, p_mw=0.01)

    battery.kill()
    agent.sees("battery", available=False)
    battery = device("battery", "--kw", 8, port=battery.port)  # replaced by a smaller one
    agent.sees("battery", available=True, p_mw=0.008, setpoint_mw=0.008)
    assert "Traceback" not in process.log.read_text()


@pytest.mark.long
def test_a_register_map_drives_one_device_and_meters_the_load_and_a_refusal_is_named(device, agent, bridge):
    battery, pv = device("battery"), device("pv", "--kw", 40)
    mapped = f"""fallback_kw = 0\np_min_kw = -20\np_max_kw = 20\n[units.registers]
        power = {{ address = {BATTERY_W}, type = "int16", scale = 10 }}
        setpoint = {{ address = SETPOINT, type = "int32" }}
        switches = [{{ address = {WSET_ENABLED}, type = "int32", value = 0x10001 }}]"""
    meter = f"""[load_meter]\nhost = "127.0.0.1"\nport = {pv.port}
        registers.power = {{ address = {PV_W}, type = "int16", table = "input", exponent_at = {PV_W + 1} }}"""
    agent.kw = {"good": -25, "bad": 1}
    good, bad = (
        unit("good", battery, mapped.replace("SETPOINT", str(WSET))),
        unit("bad", battery, mapped.replace("SETPOINT", "9")),
    )
    process = bridge(good + bad + meter, "--write")
    agent.sees("good", p_mw=-0.02, setpoint_mw=-0.02)
    agent.sees("bad", p_mw=-0.02, available=True, setpoint_mw=None)
    wait_until(lambda: agent.measurement["load_mw"] == 0.03)
    wait_until(lambda: "refused" in process.log.read_text())
    assert process.log.read_text().count("it refused to write to address 9: illegal address") == 1
    assert "it has no revert timer" in process.log.read_text()


def test_a_probe_shows_what_it_finds_and_names_what_it_does_not(device, write):
    battery = device("battery")
    absent = f'[load_meter]\nhost = "127.0.0.1"\nport = {free_port()}'
    done = cli("bridge", write(f'bus = "b"\n{unit("battery", battery)}{absent}'), "--probe")
    assert "Example battery, SunSpec models 1, 701, 702, 704, 713" in done.stdout
    assert "stored: 30.00 kWh\n  rated: -30.00 kW to 30.00 kW" in done.stdout
    assert done.returncode == 1 and re.fullmatch("error: the load meter at .*: no connection\n", done.stderr)


SHELLY_AND_VICTRON = """
[[units]]
id = "battery"
fallback_kw = 0.5
p_min_kw = -3
p_max_kw = 3
ask = [{ topic = "R/id/keepalive" }]
silence_s = 2
topics.power = { topic = "N/id/P", path = "value", scale = -1 }
topics.setpoint = { topic = "W/id/Setpoint", payload = '{"value": {count}}', scale = -1, whole = true }

[[relays]]
id = "heater"
load_kw = 2
topics.run = { topic = "shelly/command/switch:0", on = "on", off = "off" }
"""


def test_mqtt_devices_are_metered_and_commanded_and_fall_back_even_if_the_bridge_is_killed(
    agent, bridge, broker, tap_on
):
    devices, agent.kw = tap_on(broker.port, "#"), {"battery": -2}
    devices.publish("N/id/P", {"value": 77}, retain=True)
    process = bridge(SHELLY_AND_VICTRON, "--write")
    wait_until(lambda: "R/id/keepalive" in devices.latest, describe=process.log.read_text)
    agent.sees("battery", available=False)  # a retained reading may be of any age

    def is_told(watts):
        devices.publish("N/id/P", {"value": 1900})
        return devices.latest.get("W/id/Setpoint") == {"value": watts}

    wait_until(lambda: is_told(2000) and agent.measurement["units"]["battery"]["p_mw"] == -0.0019)
    agent.keys = {"shed_mw": 0.002}
    wait_until(lambda: is_told(2000) and devices.latest.get("shelly/command/switch:0") == b"off")
    process.kill()
    wait_until(lambda: is_told(-500) and devices.latest["shelly/command/switch:0"] == b"on")
