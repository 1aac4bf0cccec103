"""The bridge without any I/O: its registers, SunSpec discovery and its machine."""

import json
import re
import struct
from pathlib import Path

import pytest
import sunspec2
from sunspec2.device import Model

from gridconsensus.bridge.config import BridgeConfig, read_config
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.registers import Device, DeviceError, Reading, RefusalError, Register, RegisterMap, Span
from gridconsensus.bridge.sunspec import discover
from gridconsensus.errors import InputError
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.machine import deliver
from support import ROOT


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ({"type": "int16", "scale": 10}, -20, [0xFFFE]),
        ({"type": "int16", "scale": -1}, 2, [0xFFFE]),
        ({"type": "uint32"}, 0x12345, [1, 0x2345]),
        ({"type": "int32", "low_word_first": True}, -2, [0xFFFE, 0xFFFF]),
        ({"type": "float32", "scale": 1000}, 1500, [0x3FC0, 0]),
        ({"type": "float64", "low_word_first": True}, -2, [0, 0, 0, 0xC000]),
    ],
)
def test_a_register_is_read_and_written_as_modbus_has_it(keys, value, words):
    register = Register(address=7, **keys)
    assert register.write(value) == (7, words)
    assert register.read({("holding", at): word for at, word in enumerate(words, 7)}) == value


@pytest.mark.parametrize(
    ("kind", "value", "word"),
    [("int16", 4e4, 0x7FFF), ("int16", -4e4, 0x8001), ("uint16", -1, 0), ("uint16", 1e9, 0xFFFE)],
)
def test_a_value_that_does_not_fit_never_wraps_round(kind, value, word):
    assert Register(address=0, type=kind).write(value).words == [word]


@pytest.mark.parametrize("words", [[0x7FC0, 0], [0x7F80, 0], [0x7F00, 0]], ids=["nan", "infinite", "huge"])
def test_a_senseless_power_makes_the_unit_unavailable(words):
    registers = RegisterMap(power={"address": 0, "type": "float32"})
    assert registers.reading({("holding", at): word for at, word in enumerate(words)}) == Reading(0.0, running=False)


def test_a_reading_joins_adjacent_registers_and_crosses_no_gap():
    at = [{"address": address, "type": "int32"} for address in (0, 2, 5)]
    registers = RegisterMap(
        power=at[0], available=at[1], energy=at[2], states=[at[1] | {"table": "input", "stopped": [0]}]
    )
    assert registers.spans() == [("holding", 0, 4), ("holding", 5, 2), ("input", 2, 2)]


def model(number, **points):
    made = Model(number)
    for name, value in points.items():
        made.points[name].cvalue = value
    return made


class Image:
    """The registers of a device, as pysunspec2 encodes them."""

    def __init__(self, *models, base=40000, end=b"\xff\xff\0\0"):
        self.models, self._base, self._end = models, base, end

    @property
    def words(self):
        data = b"SunS" + b"".join(each.get_mb() for each in self.models) + self._end
        return {("holding", at): word for at, (word,) in enumerate(struct.iter_unpack(">H", data), self._base)}

    def discover(self, is_load=False):
        words, discovery = self.words, discover(is_load)
        span = next(discovery)
        try:
            while True:
                assert isinstance(span, Span) and span.length <= 125
                found = [words.get(("holding", span.address + offset)) for offset in range(span.length)]
                span = discovery.throw(RefusalError()) if None in found else discovery.send(found)
        except StopIteration as end:
            return end.value

    def take(self, writes):
        words, start = self.words, self._base + 2
        for address, given in writes:
            words.update({("holding", at): word for at, word in enumerate(given, address)})
        for each in self.models:
            end = start + len(each.get_mb()) // 2
            each.set_mb(b"".join(words["holding", at].to_bytes(2) for at in range(start, end)))
            start = end


def test_the_sample_device_of_pysunspec2_is_understood():
    sample = json.loads((Path(sunspec2.__file__).parent / "tests/test_data/device_1547.json").read_text())
    models = {data["ID"]: Model(data["ID"], data=data) for data in sample["models"]}
    image = Image(*models.values())
    device = image.discover()
    assert "models 1, 701, 702, 703, 704" in device.name
    assert device.registers.reading(image.words).p_mw == pytest.approx(models[701].W.cvalue / 1e6)
    assert device.p_max_mw == pytest.approx(models[702].WMax.cvalue / 1e6)


@pytest.mark.parametrize(("base", "end"), [(40000, b"\xff\xff\0\0"), (0, b""), (50000, b"\0\0\0\0")])
def test_a_scale_factor_may_change_between_readings(base, end):
    image = Image(model(1), meter := model(103, W_SF=-1, W=-1234.5, St=4), base=base, end=end)
    registers = image.discover().registers
    assert registers.reading(image.words) == (pytest.approx(-0.0012345), True, None, None)
    meter.W_SF.value, meter.St.value = 2, 7
    assert registers.reading(image.words) == (pytest.approx(-1.2345), False, None, None)


def test_an_inverter_that_has_no_figure_at_night_is_taken_up_in_the_morning():
    image = Image(meter := model(103, St=2))
    registers = image.discover().registers
    assert not registers.reading(image.words).running
    meter.W_SF.value, meter.W.value = 0, 500
    assert registers.reading(image.words)[:2] == (0.0005, True)


@pytest.mark.parametrize(
    ("storage", "energy_mwh", "p_min_mw"),
    [
        (model(713, WH_SF=1, WHRtg=60_000, WHAvail=14_000, Pct_SF=0, SoC=25), 0.014, -0.02),
        (model(713, WH_SF=1, WHRtg=60_000, Pct_SF=-1, SoC=25), 0.015, -0.02),
        (model(802, WHRtg_SF=2, WHRtg=60_000, SoC_SF=-2, SoC=25, WChaDisChaMax_SF=0, WChaRteMax=9000), 0.015, -0.009),
        (model(713, WH_SF=0, WHRtg=0, WHAvail=0, Pct_SF=0, SoC=0), None, 0),
    ],
)
def test_stored_energy_and_the_charging_limit(storage, energy_mwh, p_min_mw):
    image = Image(model(113, W=1500.0), model(702, W_SF=0, WMaxRtg=20_000), storage)
    device = image.discover()
    assert device.registers.reading(image.words).energy_mwh == pytest.approx(energy_mwh)
    assert (device.p_min_mw, device.p_max_mw) == (p_min_mw, 0.02)


@pytest.mark.parametrize(
    ("number", "factor", "expected"),
    [
        (
            704,
            "WSet_SF",
            {"WSet": 5000, "WSetRvrt": 2000, "WSetRvrtTms": 10, "WSetMod": 1, "WSetEnaRvrt": 1, "WSetEna": 1},
        ),
        (704, "WSetPct_SF", {"WSetPct": 25, "WSetPctRvrt": 10, "WSetRvrtTms": 10, "WSetMod": 0, "WSetEna": 1}),
        (704, "WMaxLimPct_SF", {"WMaxLimPct": 25, "WMaxLimPctRvrt": 10, "WMaxLimPctRvrtTms": 10, "WMaxLimPctEna": 1}),
        (123, "WMaxLimPct_SF", {"WMaxLimPct": 25, "WMaxLimPct_RvrtTms": 10, "WMaxLim_Ena": 1}),
    ],
)
def test_each_kind_of_control_is_armed_as_pysunspec2_reads_it(number, factor, expected):
    control = model(number, **{factor: -1}, **dict.fromkeys(expected, 3))
    image = Image(model(701, W_SF=0, W=0), model(702, W_SF=1, WMaxRtg=30_000, WMax=20_000), control)
    image.take(image.discover().registers.arming(0.005, fallback_mw=0.002, revert_s=9.5))
    assert {name: control.points[name].cvalue for name in expected} == expected


def test_a_meter_is_a_load_and_no_unit():
    image = Image(model(1, Mn="Acme", Md="M\x1b1"), model(203, W_SF=1, W=15_000))
    assert image.discover(is_load=True).registers.reading(image.words).p_mw == 0.015
    with pytest.raises(DeviceError, match=r"no inverter model .*Acme M1, SunSpec models 1, 203"):
        image.discover()
    with pytest.raises(DeviceError, match="no SunSpec marker"):
        Image(model(1), base=100).discover()


POWER, SETPOINT, REVERT_TO, TIMER = ({"address": address, "type": "int16", "scale": 1000} for address in range(4))
MAP = RegisterMap(power=POWER, setpoint=SETPOINT, revert_setpoint=REVERT_TO, revert_timer=TIMER | {"scale": 1})


class Bench:
    """A bridge of one unit, rated at 30 kW and allowed 25, whose fallback is 5 kW."""

    def __init__(self, may_write=True):
        unit = {"id": "u", "host": "device", "fallback_kw": 5, "p_max_kw": 25}
        self.bridge, self._counter = Bridge(BridgeConfig(bus="b", units=[unit]), may_write, started_ms=1), 0
        self.bridge.attach("u", Device("", MAP, 0.0, 0.03))

    def command(self, now, kw, counter=None, incarnation=5):
        self._counter += 1
        setpoint = Setpoint(stamp=(incarnation, counter or self._counter), p_mw={"u": kw / 1000})
        deliver(self.bridge, now, "bus/b/setpoint", setpoint)

    def poll(self, now, running=True, takes=True):
        """What is written, as (address, count)."""
        self.bridge.note_reading(now, "u", Reading(0.001, running))
        if order := self.bridge.order(now, "u"):
            self.bridge.note_outcome("u", order, takes)
        return [(address, word) for address, (word,) in order.writes] if order else []

    def meter(self, now):
        assert self.bridge.deadline <= now
        return self.bridge.tick(now)[0].message.units["u"]


def armed(kw):
    return [(2, 5), (3, 10), (1, kw)]


def test_the_timer_is_armed_first_and_fed_and_only_changes_are_written_between():
    bench = Bench()
    assert bench.poll(0.1) == []
    written = []
    for now, kw in [(0.5, 10), (1, 10.2), (2, 99), (3, -4), (4, 0)]:
        bench.command(now, kw)
        written.append(bench.poll(now))
    assert written == [armed(10), [], [(1, 25)], [(1, 0)], armed(0)]


def test_the_fallback_follows_silence_a_stop_and_a_start_without_an_agent():
    bench = Bench()
    assert bench.poll(2.9) == [] and bench.poll(3) == armed(5)
    bench.command(4, 10)
    assert bench.poll(4) == [(1, 10)] and bench.poll(6) == []
    bench.command(6.5, 20, counter=1)  # replayed, so no sign of life
    assert bench.poll(7) == armed(5)
    bench.command(8, 12)
    assert bench.poll(8) == [(1, 12)]
    bench.bridge.stop()
    bench.command(8.1, 12)
    assert bench.poll(8.2) == [(1, 5)]


@pytest.mark.parametrize(
    ("incarnation", "kw"), [(5, 5), (6, 5), (4, 20)], ids=["an earlier run", "the last run", "a clock set back"]
)
def test_after_a_timeout_replayed_setpoints_are_not_obeyed_but_a_restarted_agent_is(incarnation, kw):
    bench = Bench()
    for now, (run, counter) in enumerate([(5, 1), (5, 9), (6, 1), (6, 9)]):
        bench.poll(now)
        bench.command(now, 10, counter, run)
    for counter in range(1, 9):
        bench.poll(10 + counter)
        bench.command(10 + counter, 20, counter, incarnation)
    bench.poll(18)
    assert bench.meter(18).setpoint_mw == kw / 1000


def test_nothing_is_written_without_leave():
    bench = Bench(may_write=False)
    bench.poll(0)
    bench.command(1, 10)
    assert bench.poll(1) == bench.poll(60) == []
    bench.bridge.stop()
    assert bench.poll(61) == [] and bench.meter(61).setpoint_mw is None


def test_after_a_refusal_no_setpoint_goes_out_without_its_timer():
    bench = Bench()
    bench.poll(0)
    bench.command(1, 10)
    assert bench.poll(1, takes=False) == armed(10) and bench.meter(1).setpoint_mw is None
    bench.command(1.2, 11)
    assert bench.poll(1.2) == armed(11) and bench.meter(2).setpoint_mw == 0.011


def test_a_silent_device_is_reported_at_once_and_returns_to_its_fallback():
    bench = Bench()
    bench.poll(0)
    bench.command(0.5, 20)
    bench.poll(0.5)
    assert bench.meter(3).available and bench.bridge.deadline == 3.5
    bench.command(3, 20)
    assert (bench.meter(3.5).available, bench.meter(4.5).p_mw) == (False, 0)
    bench.command(5, 20)
    bench.bridge.attach("u", Device("", MAP, 0.0, 0.03))
    assert bench.poll(5.1) == armed(5) and bench.meter(5.1).available


def test_the_first_measurement_waits_a_timeout_for_a_device():
    bench = Bench()
    bench.bridge.connect(0)
    assert bench.bridge.deadline == 3 and not bench.meter(3).available


UNIT = 'bus = "b"\n[[units]]\nid = "u"\nhost = "device"\nfallback_kw = 0\n'
MAPPED = UNIT + 'p_min_kw = 0\np_max_kw = 9\nregisters.power = { address = 0, type = "int16" }\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('bus = "b"', "give [[units]] or a [load_meter]"),
        (UNIT.replace("fallback_kw = 0", ""), "units[1].fallback_mw: this key is required"),
        (UNIT + "p_min_kw = 1", "the fallback must lie between"),
        (UNIT + UNIT.replace('bus = "b"', "").replace('"u"', '"v"'), "the same setpoint register"),
        (MAPPED.replace("p_max_kw = 9", 'registers.setpoint = { address = 1, type = "int16" }'), "give p_min_kw and"),
        (MAPPED + 'registers.setpoint = { address = 1, type = "int16", table = "input" }', "must be holding"),
        (MAPPED + 'registers.energy = { address = 65535, type = "int32" }', "units[1].registers.energy: it ends"),
        (MAPPED + 'registers.energy = { address = 1, type = "int32", scale = 0 }', "scale must not be 0"),
        ("poll_s = 2\n" + UNIT, "three times poll_s"),
        ("bus = ", "line 1"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(write, text, cause):
    with pytest.raises(InputError, match=r"bridge\.toml: ") as refusal:
        read_config(write(text + "\n", "bridge.toml"))
    assert cause in str(refusal.value)


def test_the_files_in_the_manual_are_valid(write):
    files = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/devices.md").read_text(), re.DOTALL)
    assert [read_config(write(text))[0].bus for text in files] == ["pv", "diesel"]
