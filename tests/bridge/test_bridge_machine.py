"""What the bridge tells its devices and its agent, and when."""

import pytest

from gridconsensus.bridge.config import BridgeConfig
from gridconsensus.bridge.machine import Bridge
from gridconsensus.bridge.maps import Device, DeviceMap
from gridconsensus.bridge.points import Register
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.machine import deliver
from stand_ins import StandIn, SunSpec, inverter, model

POWER, SETPOINT, REVERT_TO, TIMER = (
    {"address": at, "type": "int16", "scale": 1000, "read_back": False} for at in range(4)
)
MAP = DeviceMap[Register](power=POWER, setpoint=SETPOINT, revert_setpoint=REVERT_TO, revert_timer=TIMER | {"scale": 1})
DEVICE = Device("", MAP, p_min_mw=0.0, p_max_mw=0.03)


class Bench:
    """A bridge of one unit, rated at 30 kW and allowed 25, whose fallback is 5 kW."""

    def __init__(self, may_write=True):
        unit = {"id": "u", "host": "device", "fallback_kw": 5, "p_max_kw": 25}
        self.bridge, self._counter = Bridge(BridgeConfig(bus="b", units=[unit]), may_write, started_ms=1), 0
        self.drive = self.bridge.units["u"]
        self.drive.attach(DEVICE)

    def command(self, now, kw, counter=None, incarnation=5):
        self._counter += 1
        setpoint = Setpoint(stamp=(incarnation, counter or self._counter), p_mw={"u": kw / 1000})
        deliver(self.bridge, now, "bus/b/setpoint", setpoint)

    def poll(self, now, takes=True):
        """What is written, as (address, count)."""
        self.bridge.note_values(now, self.drive, {MAP.power[0]: 1000.0})
        orders = self.bridge.orders(now, self.drive)
        for order in orders:
            order.actuator.note_outcome(now, order, len(order.writes) * takes)
        return [(setting.point.address, setting.amount) for order in orders for setting in order.writes]

    def meter(self, now):
        assert self.bridge.deadline <= now
        return self.bridge.tick(now)[0].message.units["u"]


def armed(kw):
    return [(2, 5), (3, 10), (1, kw)]


def fed(kw):
    return [(3, 10), (1, kw)]


def test_the_timer_is_armed_first_and_fed_and_only_changes_are_written_between():
    bench = Bench()
    assert bench.poll(0.1) == []
    written = []
    for now, kw in [(0.5, 10), (1, 10.2), (2, 99), (3, -4), (4, 0)]:
        bench.command(now, kw)
        written.append(bench.poll(now))
    assert written == [armed(10), [], [(1, 25)], [(1, 0)], fed(0)]


def test_the_fallback_follows_silence_a_stop_and_a_start_without_an_agent():
    bench = Bench()
    assert bench.poll(2.9) == [] and bench.poll(3) == armed(5)
    bench.command(4, 10)
    assert bench.poll(4) == [(1, 10)] and bench.poll(6) == []
    bench.command(6.5, 20, counter=1)  # replayed, so no sign of life
    assert bench.poll(7) == fed(5)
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
    bench.drive.attach(DEVICE)
    assert bench.poll(5.1) == armed(5) and bench.meter(5.1).available


def test_the_first_measurement_waits_a_timeout_for_a_device():
    bench = Bench()
    bench.bridge.connect(0)
    assert bench.bridge.deadline == 3 and not bench.meter(3).available


def meter(watts):
    return SunSpec(model(203, W_SF=0, W=watts))


async def test_a_tie_gives_its_output_less_its_setpoint_and_the_load_is_what_all_units_give(bridged):
    tie, pv = await bridged.place(utility := meter(9000)), await bridged.place(SunSpec(*inverter()))
    units = f'[[units]]\nid = "grid"\ntie = true\n{tie}[[units]]\nid = "pv"\nfallback_kw = 10\n{pv}'
    assert (await bridged.start(f"load_from_tie = true\n{units}")).units["grid"].governor_mw is None
    measurement = await bridged.run(1, {"grid": 7, "pv": 4})
    assert (measurement.load_mw, measurement.units["grid"].governor_mw) == pytest.approx((0.013, 0.002))
    utility[203].W.value = None
    assert (await bridged.run(5, {"grid": 7, "pv": 4})).load_mw == pytest.approx(0.013) and utility.writes == []


async def test_a_load_meter_may_have_units_behind_it(bridged, caplog):
    feeder, pv = await bridged.place(meter(-1000)), await bridged.place(SunSpec(*inverter()))
    file = f'[[units]]\nid = "pv"\nfallback_kw = 10\n{pv}[load_meter]\n{feeder}includes = ["pv"]'
    assert (await bridged.start(file)).load_mw == pytest.approx(0.003) and "negative" not in caplog.text


DIESEL = """fallback_kw = 0\np_min_kw = 8\np_max_kw = 20\nhabits.start_s = 5\n[units.registers]
    power = { address = 0, type = "int16" }
    states = [{ address = 1, type = "uint16", working = [1], resting = [0] }]
    setpoint = { address = 2, type = "int16" }
    run = { address = 3, type = "uint16", value = 7, idle = 9 }"""


async def test_a_diesel_is_available_while_it_is_told_to_stand_and_not_once_it_fails_to_start(bridged):
    await bridged.start_unit(diesel := StandIn(dict.fromkeys(range(4), 0)), DIESEL)
    standing = await bridged.unit(9, 0, running={"u": False})
    assert (standing.available, standing.running, diesel.words[2], diesel.words[3]) == (True, False, 0, 9)
    assert (await bridged.unit(2, 5, running={"u": True})).available and (diesel.words[2], diesel.words[3]) == (8000, 7)
    diesel.words[1] = 1
    assert (await bridged.unit(9, 12, running={"u": True})).running and diesel.writes.count(3) == 2
    await bridged.run(4)
    assert diesel.words[3] == 9
    diesel.words[1] = 0
    assert not (await bridged.unit(20, 12, running={"u": True})).available and diesel.words[3] == 9


async def test_relays_open_in_their_order_until_enough_is_shed_and_close_when_setpoints_stop(bridged):
    at = await bridged.place(board := StandIn({0: 1, 1: 1}))
    relays = (
        f'[[relays]]\nid = "r{coil}"\n{at}load_kw = {kw}\n'
        f'registers.run = {{ address = {coil}, type = "bit", table = "coil" }}\n'
        for coil, kw in enumerate([2, 3])
    )
    await bridged.start("load_kw = 9\n" + "".join(relays))
    for asked_kw, closed, shed_kw in [(0, [1, 1], 0), (2, [0, 1], 2), (2.5, [0, 0], 5)]:
        measurement = await bridged.run(2, {}, shed_mw=asked_kw / 1000)
        assert list(board.words.values()) == closed
        assert (measurement.shed_mw, measurement.load_mw) == pytest.approx((shed_kw / 1000, (9 - shed_kw) / 1000))
    assert (await bridged.run(5)).shed_mw == 0 and board.words == {0: 1, 1: 1} and len(board.writes) == 4


async def test_a_charger_gets_whole_amperes_and_none_below_its_least(bridged):
    keys = """fallback_kw = 0\np_min_kw = -11\np_max_kw = 0
        registers.power = { address = 0, type = "uint16", scale = -1 }
        registers.setpoint = { address = 1, type = "uint16", scale = -690, smallest = 6 }"""
    await bridged.start_unit(charger := StandIn({0: 0, 1: 0}), keys)
    for kw, amperes in [(-20, 16), (-4.2, 6), (-3, 0)]:
        await bridged.run(1, kw)
        assert charger.words[1] == amperes


@pytest.mark.parametrize(
    ("keys", "said"), [({"shed_mw": 0.001}, "no load is shed"), ({"v_pu": {"u": 1.02}}, "cannot be told")]
)
async def test_what_no_device_can_take_is_named_and_the_rest_is_obeyed(bridged, caplog, keys, said):
    await bridged.start_unit(SunSpec(*inverter()))
    assert (await bridged.unit(2, 3, **keys)).setpoint_mw == 0.003 and said in caplog.text
