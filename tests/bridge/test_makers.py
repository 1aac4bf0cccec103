"""A stand-in for each habit of a maker's devices, and for each bundled map."""

import asyncio
import struct
import time

import pytest

from gridconsensus.bridge.probe import probe
from stand_ins import DEVICE_FAILURE, ILLEGAL_ADDRESS, Refused, Silent, StandIn, SunSpec, inverter, model


class Sma(SunSpec):
    """Its limit can only be written, and reading its timer spoils the whole request."""

    def read(self, address, count):
        if address <= self.address(123, "WMaxLimPct_RvrtTms") < address + count:
            raise Refused(DEVICE_FAILURE if count > 1 else ILLEGAL_ADDRESS)
        hidden = self.address(123, "WMaxLimPct")
        return [0xFFFF if at == hidden else word for at, word in enumerate(super().read(address, count), address)]


@pytest.mark.parametrize("is_enabled", [0, 1])
async def test_an_sma_has_its_switch_written_only_if_that_must_change(bridged, is_enabled):
    await bridged.start_unit(device := Sma(*inverter("SMA", WMaxLim_Ena=is_enabled)))
    for kw in (3, 4, 5):
        assert (await bridged.unit(20, kw)).setpoint_mw == kw / 1000
    assert device.holds(123, "WMaxLimPct", "WMaxLim_Ena") == [50, 1]
    assert (device.count(123, "WMaxLim_Ena"), len(device.writes)) == (1 - is_enabled, 4 - is_enabled)


class Fronius(SunSpec):
    """A limit counts once the switch is written: on a GEN24, once it goes from 0 to 1. A low one means standby."""

    limit = 100

    def write(self, function, address, words):
        was_enabled = self[123].WMaxLim_Ena.value
        super().write(function, address, words)
        is_missed = was_enabled and "GEN24" in self[1].Md.value
        if address == self.address(123, "WMaxLim_Ena") and words == [1] and not is_missed:
            self.limit = self[123].WMaxLimPct.cvalue
            self[103].St.value = 8 if self.limit < 10 else 5


@pytest.mark.parametrize("kind", ["Symo 10.0-3-M", "Symo GEN24 10.0"])
async def test_a_fronius_takes_each_limit_at_once_and_wakes_from_a_low_one(bridged, kind):
    await bridged.start_unit(device := Fronius(*inverter("Fronius", kind)))
    for kw in (7, 3, 0.5, 6):
        await bridged.run(1, kw)
        assert device.limit == 10 * kw and (await bridged.unit(1, kw)).available
    device[103].StVnd.value = 10
    assert not (await bridged.unit(1, 6)).available


async def test_the_file_overrides_a_habit(bridged):
    await bridged.start_unit(device := Fronius(*inverter("Fronius", "Symo")), "fallback_kw = 2\nhabits.again = []")
    await bridged.run(1, 7)
    await bridged.run(1, 3)
    assert device.limit == 70


class OneFunction(SunSpec):
    refused = 16

    def write(self, function, address, words):
        if function == self.refused and len(words) == 1:
            raise Refused(ILLEGAL_ADDRESS)
        super().write(function, address, words)


@pytest.mark.parametrize(("maker", "refused"), [("KOSTAL", 16), ("Acme", 16), ("KOSTAL", 6)])
async def test_a_device_that_refuses_one_function_gets_the_other(bridged, maker, refused):
    device = OneFunction(*inverter(maker))
    device.refused = refused
    await bridged.start_unit(device)
    assert (await bridged.unit(2, 3)).setpoint_mw == 0.003 and device.holds(123, "WMaxLimPct") == [30]


@pytest.mark.parametrize(
    ("maker", "keys", "load_kw"),
    [("SolarEdge ", "", 4), ("SolarEdge", "meter = 2", 1), ("Acme", "habits.meter_sign = -1", 4), ("Acme", "", -4)],
)
async def test_a_solaredge_meter_has_its_sign_turned_and_may_be_the_second(bridged, caplog, maker, keys, load_kw):
    meters = [each for watts in (-4000, -1000) for each in (model(1, Mn="WattNode"), model(203, W_SF=0, W=watts))]
    at = await bridged.place(SunSpec(*inverter(maker)[:2], *meters))
    assert (await bridged.start(f"[load_meter]\n{at}{keys}")).load_mw == load_kw / 1000
    assert ("it reads a negative load" in caplog.text) == (load_kw < 0)


class Deaf(SunSpec):
    """It takes every write, and drops those to one point."""

    ignored = None

    def write(self, function, address, words):
        if address != self.address(123, self.ignored):
            super().write(function, address, words)


@pytest.mark.parametrize(
    ("ignored", "said", "setpoint_mw"),
    [
        ("WMaxLimPct", "does not hold its setpoint at address", None),
        ("WMaxLim_Ena", "does not hold its switch at address", None),
        ("WMaxLimPct_RvrtTms", "so it may keep its last setpoint if the bridge dies", 0.003),
    ],
)
async def test_what_a_device_ignores_is_named_and_not_written_without_end(bridged, caplog, ignored, said, setpoint_mw):
    device = Deaf(*inverter())
    device.ignored = ignored
    await bridged.start_unit(device)
    assert (await bridged.unit(100, 3)).setpoint_mw == setpoint_mw and caplog.text.count(said) == 1
    assert ignored == "WMaxLimPct" or device.count(123, ignored) == 5


async def test_a_switch_that_drops_out_is_set_again(bridged):
    await bridged.start_unit(device := SunSpec(*inverter()))
    await bridged.run(9, 3)
    device[123].WMaxLim_Ena.value = 0
    await bridged.run(1, 3)
    assert device.holds(123, "WMaxLim_Ena") == [1]


async def test_a_franklinwh_is_given_no_timer_and_the_log_says_what_that_means(bridged, caplog):
    points = dict.fromkeys(["WSet_SF", "WSetPct_SF", "WSet", "WSetPct", "WSetPctRvrt", "WSetMod", "WSetEna"], 0)
    control, rating = model(704, **points, WSetRvrtTms=60), model(702, W_SF=0, WMaxRtg=10_000)
    device = SunSpec(model(1, Mn="FranklinWH Technologies"), model(701, W_SF=0, W=0), rating, control)
    await bridged.start_unit(device)
    await bridged.run(9, 4)
    assert device.holds(704, "WSetPct", "WSet", "WSetRvrtTms", "WSetEna") == [40, 0, 0, 1] and len(device.writes) == 3
    assert "it keeps its last setpoint if the bridge dies" in caplog.text


async def test_silence_at_the_first_base_address_does_not_end_discovery(bridged):
    class Mute(SunSpec):
        def read(self, address, count):
            if address >= 40000:
                raise Silent
            return super().read(address, count)

    assert (await bridged.start_unit(Mute(*inverter(), base=0), "fallback_kw = 0\nhabits.answer_s = 1")).available


async def test_a_device_that_answers_in_over_a_second_stays_available(bridged):
    class Slow(SunSpec):
        def answer(self, request):
            bridged.time_s += 1.2
            self.delay_s = 0  # the first answer takes that long on the real clock too
            return super().answer(request)

    device = Slow(*inverter())
    device.delay_s = 1.2
    await bridged.start_unit(device)
    assert all([(await bridged.unit(1, 3)).available for _ in range(5)])


def floats(**values):
    """As SolarEdge has them, with the low word first. Each key is an address in hexadecimal, after an x."""
    return {
        int(key[1:], 16) + offset: word
        for key, value in values.items()
        for offset, word in enumerate(struct.unpack("<2H", struct.pack("<f", value)))
    }


BATTERY = "fallback_kw = 0\np_min_kw = -6\np_max_kw = 6\ncapacity_kwh = 10\n"
PV = "fallback_kw = 8\np_min_kw = 0\np_max_kw = 8\nrating_kw = 10\n"
VICTRON = {3: 2300, 12: 50, 13: 50, 14: 50, 30: 400, 31: 3, 37: 0, 40: 0, 41: 0}
HUAWEI = {37001: 0, 37002: 1500, 37004: 400} | dict.fromkeys([47083, 47087, 47100, *range(47246, 47251)], 9)
STOREDGE = floats(xE174=1500, xE184=40) | dict.fromkeys(range(0xE00B, 0xE012), 0)


@pytest.mark.parametrize(
    ("name", "words", "p_kw", "kw", "expected"),
    [
        ("victron-multi", VICTRON, -0.5, 3, {37: 0x10000 - 3000, 40: 0}),
        ("victron-multi-3-phase", VICTRON, -1.5, -3, {37: 1000, 40: 1000, 41: 1000}),
        ("huawei-battery", HUAWEI, -1.5, -3, {47083: 1, 47087: 1, 47100: 1, 47246: 0, 47248: 3000, 47250: 0}),
        ("huawei-battery", HUAWEI, -1.5, 2, {47100: 2, 47248: 0, 47250: 2000}),
        ("huawei-inverter", {32080: 0, 32081: 900, 32089: 0x201, 40126: 0, 40127: 0}, 0.9, 2, {40127: 2000}),
        ("solaredge-battery", STOREDGE, -1.5, -3, {0xE00B: 10, 0xE00D: 3} | floats(xE00E=3000, xE010=0)),
        ("solaredge-battery", STOREDGE, -1.5, 2, {0xE00D: 4} | floats(xE00E=0, xE010=2000)),
        (
            "solaredge-inverter",
            {40083: 9000, 40084: 0xFFFF, 40107: 5, 0xF300: 0} | floats(xF310=0, xF312=100, xF322=100),
            0.9,
            2,
            {0xF300: 1, 0xF310: 10} | floats(xF312=80, xF322=20),
        ),
    ],
)
async def test_a_bundled_map_meters_and_commands(bridged, name, words, p_kw, kw, expected):
    device, is_pv = StandIn(words), "inverter" in name
    await bridged.start_unit(device, f'{PV if is_pv else BATTERY}map = "{name}"\nhabits.pause_s = 0')
    meter = await bridged.unit(2, kw)
    assert (meter.p_mw, meter.setpoint_mw, meter.available) == (pytest.approx(p_kw / 1000), kw / 1000, True)
    assert meter.energy_mwh == (None if is_pv else pytest.approx(0.004))
    assert {address: device.words[address] for address in expected} == expected


async def test_a_victron_is_fed_before_its_own_minute_is_up(bridged):
    await bridged.start_unit(device := StandIn(VICTRON), BATTERY + 'map = "victron-multi"')
    await bridged.run(50, 3)
    assert device.writes == [37] * 3


async def test_a_huawei_gets_a_pause_after_connecting(bridged):
    class Huawei(StandIn):
        async def serve(self, reader, writer):
            self.ready_at = time.monotonic() + 0.2
            await super().serve(reader, writer)

        def read(self, address, count):
            if time.monotonic() < self.ready_at:
                raise Refused(6)
            return super().read(address, count)

    at = await bridged.place(Huawei({37113: 0xFFFF, 37114: 0x10000 - 2500}))
    assert (await bridged.start(f'[load_meter]\n{at}map = "huawei-meter"')).load_mw == 0.0025


async def test_a_probe_says_what_would_be_written_and_writes_nothing(bridged, capsys):
    await bridged.start_unit(device := Fronius(*inverter("Fronius", "Primo GEN24")))
    await asyncio.wait_for(probe(bridged.config, None), 30)
    said = capsys.readouterr().out.splitlines()
    assert said[0].endswith("with the habits of fronius-gen24") and device.writes == []
    assert said[-4:] == [
        "    revert timer at address 40157: 10 × 1 s, once",
        "    setpoint at address 40155: 2000 × 1 W, on change and every 3.33 s (25,920 times a day)",
        "    switch at address 40159: 1 (0 first, if the setpoint is new), with each setpoint",
        "  if the bridge dies, after 10 s it reverts to a default of its own and not to the fallback",
    ]
