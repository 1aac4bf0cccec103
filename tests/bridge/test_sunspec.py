"""Devices that follow the SunSpec standard."""

import json
from pathlib import Path

import pytest
import sunspec2
from sunspec2.device import Model

from stand_ins import ILLEGAL_VALUE, Refused, SunSpec, dc_inputs, inverter, model


async def test_the_sample_device_of_pysunspec2_is_understood(bridged):
    sample = json.loads((Path(sunspec2.__file__).parent / "tests/test_data/device_1547.json").read_text())
    device = SunSpec(*(Model(data["ID"], data=data) for data in sample["models"]))
    meter = await bridged.start_unit(device)
    found = bridged.bridge.units["u"].device
    assert "models 1, 701, 702, 703, 704" in found.name
    assert (meter.p_mw, meter.q_mvar) == pytest.approx([value / 1e6 for value in device.holds(701, "W", "Var")])
    assert found.p_max_mw == pytest.approx(device[702].WMax.cvalue / 1e6)


@pytest.mark.parametrize(("base", "end"), [(40000, b"\xff\xff\0\0"), (0, b""), (50000, b"\0\0\0\0")])
async def test_a_scale_factor_may_change_between_readings(bridged, base, end):
    device = SunSpec(model(1), model(103, W_SF=-1, W=-1234.5, St=4), base=base, end=end)
    assert (await bridged.start_unit(device)).p_mw == pytest.approx(-0.0012345)
    device[103].W_SF.value = 2
    assert (await bridged.unit(1)).p_mw == pytest.approx(-1.2345)


async def test_an_inverter_that_has_no_figure_at_night_is_taken_up_in_the_morning(bridged):
    device = SunSpec(model(103, St=2))
    assert not (await bridged.start_unit(device)).available
    device[103].W_SF.value, device[103].W.value, device[103].St.value = 0, 500, 4
    meter = await bridged.unit(1)
    assert (meter.p_mw, meter.available) == (0.0005, True)


async def test_only_working_states_count_as_available(bridged):
    device, working = SunSpec(*inverter()), []
    await bridged.start_unit(device)
    for device[103].St.value in range(1, 12):
        working += [device[103].St.value] * (await bridged.unit(2, 5)).available
    assert working == [4, 5]


@pytest.mark.parametrize(
    ("storage", "energy_mwh", "p_min_mw"),
    [
        (model(713, WH_SF=1, WHRtg=60_000, WHAvail=14_000, Pct_SF=0, SoC=25), 0.014, -0.02),
        (model(713, WH_SF=1, WHRtg=60_000, Pct_SF=-1, SoC=25), 0.015, -0.02),
        (model(802, WHRtg_SF=2, WHRtg=60_000, SoC_SF=-2, SoC=25, WChaDisChaMax_SF=0, WChaRteMax=9000), 0.015, -0.009),
        (model(802, WHRtg_SF=2, WHRtg=60_000, SoC_SF=-2, SoC=25, WChaDisChaMax_SF=0, WChaRteMax=0), 0.015, 0),
        (model(713, WH_SF=0, WHRtg=0, WHAvail=0, Pct_SF=0, SoC=0), None, 0),
    ],
)
async def test_stored_energy_and_the_charging_limit(bridged, storage, energy_mwh, p_min_mw):
    meter = await bridged.start_unit(SunSpec(model(113, W=1500.0), model(702, W_SF=0, WMaxRtg=20_000), storage))
    found = bridged.bridge.units["u"].device
    assert (meter.energy_mwh, found.p_min_mw, found.p_max_mw) == (pytest.approx(energy_mwh), p_min_mw, 0.02)


CONTROLS = [
    (704, "WSet_SF", {"WSet": 5000, "WSetRvrt": 2000, "WSetRvrtTms": 10, "WSetMod": 1, "WSetEnaRvrt": 1, "WSetEna": 1}),
    (704, "WSetPct_SF", {"WSetPct": 25, "WSetPctRvrt": 10, "WSetRvrtTms": 10, "WSetMod": 0, "WSetEna": 1}),
    (704, "WMaxLimPct_SF", {"WMaxLimPct": 25, "WMaxLimPctRvrt": 10, "WMaxLimPctRvrtTms": 10, "WMaxLimPctEna": 1}),
    (123, "WMaxLimPct_SF", {"WMaxLimPct": 25, "WMaxLimPct_RvrtTms": 10, "WMaxLim_Ena": 1}),
]


@pytest.mark.parametrize(("number", "factor", "expected"), CONTROLS)
async def test_each_kind_of_control_is_armed_once_and_then_fed_by_its_setpoint(bridged, number, factor, expected):
    control = model(number, **{factor: -1}, **dict.fromkeys(expected, 3))
    device = SunSpec(model(701, W_SF=0, W=0), model(702, W_SF=1, WMaxRtg=30_000, WMax=20_000), control)
    await bridged.start_unit(device, top="revert_s = 9.5")
    assert (await bridged.unit(14, 5)).setpoint_mw == 0.005
    assert device.holds(number, *expected) == list(expected.values())
    assert [device.count(number, name) for name in expected] == [4] + [1] * (len(expected) - 1)


@pytest.mark.parametrize(
    ("number", "factors", "expected", "at_fallback"),
    [
        (704, ["WSet_SF", "VarSet_SF"], {"VarSet": -3000, "VarSetRvrt": 0, "VarSetRvrtTms": 10, "VarSetMod": 4}, 0),
        (123, ["WMaxLimPct_SF", "VArPct_SF"], {"VArMaxPct": -50, "VArPct_RvrtTms": 10, "VArPct_Ena": 1}, 0),
    ],
)
async def test_reactive_power_is_left_alone_until_dispatched_and_has_its_own_timer(
    bridged, number, factors, expected, at_fallback
):
    device = SunSpec(
        model(701, W_SF=0, W=0, Var_SF=0, Var=-700, V_SF=-1, LNV=241.5),
        model(702, W_SF=0, WMaxRtg=10_000, Var_SF=0, VarMaxInjRtg=6000, VarMaxAbsRtg=3000),
        model(number, **dict.fromkeys(factors, 0), **dict.fromkeys(expected, 7)),
    )
    await bridged.start_unit(device, top="nominal_v = 230")
    measurement = await bridged.run(5, 5)
    assert (measurement.v_pu, measurement.units["u"].q_mvar, device.writes) == (pytest.approx(1.05), -0.0007, [])
    await bridged.run(1, 5, q_mvar={"u": -0.004})
    assert device.holds(number, *expected) == list(expected.values())
    await bridged.run(4)
    assert device.holds(number, *expected)[0] == at_fallback


async def test_a_meter_is_a_load_and_no_unit(bridged, caplog):
    device = SunSpec(model(1, Mn="Acme", Md="M\x1b1"), model(203, W_SF=1, W=15_000, VAR_SF=0, VAR=900))
    at, elsewhere = await bridged.place(device), await bridged.place(SunSpec(model(1), base=100))
    units = "".join(
        f'[[units]]\nid = "{name}"\nfallback_kw = 0\n{keys}' for name, keys in [("u", at), ("v", elsewhere)]
    )
    measurement = await bridged.start(f"{units}[load_meter]\n{at}")
    assert (measurement.load_mw, measurement.load_mvar) == (0.015, 0.0009)
    assert "no inverter model gives its power (Acme M1, SunSpec models 1, 203)" in caplog.text
    assert "no SunSpec marker" in caplog.text


class Hybrid(SunSpec):
    """10 kW, with a battery of 5 kW and 8 kWh. It refuses an empty window."""

    def __init__(self):
        common, meter, _, cap = inverter()
        rates = {"MaxChaRte_SF": 0, "MaxChaRte": 5000, "MaxDisChaRte_SF": 0, "MaxDisChaRte": 5000}
        nameplate = model(120, WRtg_SF=0, WRtg=10_000, WHRtg_SF=0, WHRtg=8000, **rates)
        storage = model(124, WChaMax_SF=0, WChaMax=5000, ChaState_SF=0, ChaState=50, ChaSt=4, InOutWRte_SF=-2)
        for name, value in {"OutWRte": 100, "InWRte": 100, "StorCtl_Mod": 0, "ChaGriSet": 0}.items():
            storage.points[name].cvalue = value
        storage.InOutWRte_RvrtTms.value = 0
        super().__init__(common, meter, nameplate, cap, dc_inputs(MPPT=5500, StCha=1500, StDisCha=0), storage)

    def write(self, function, address, words):
        super().write(function, address, words)
        if sum(self.holds(124, "OutWRte", "InWRte")) < 0:
            raise Refused(ILLEGAL_VALUE)


async def test_a_hybrid_as_one_unit_is_not_capped_at_its_battery(bridged):
    await bridged.start_unit(device := Hybrid(), "fallback_kw = 10")
    await bridged.run(3)
    assert device.holds(123, "WMaxLimPct") == [100]


async def test_a_hybrid_as_two_units_charges_through_model_124(bridged, caplog):
    at = await bridged.place(device := Hybrid())
    pv = f'[[units]]\nid = "pv"\n{at}fallback_kw = 10\nincludes = ["battery"]\n'
    await bridged.start(f'{pv}[[units]]\nid = "battery"\n{at}fallback_kw = 0\npart = "battery"')
    for battery_kw, window, cap in [(-2, [-40, 40], 40), (3, [60, -60], 90), (-9, [-100, 100], 10)]:
        units = (await bridged.run(2, {"pv": 6, "battery": battery_kw})).units
        assert device.holds(124, "OutWRte", "InWRte") == window and device.holds(123, "WMaxLimPct") == [cap]
    assert device.holds(124, "StorCtl_Mod", "ChaGriSet", "InOutWRte_RvrtTms") == [3, 1, 10]
    seen = [(meter.p_mw, meter.setpoint_mw, meter.energy_mwh) for meter in units.values()]
    assert seen == [(pytest.approx(0.0055), 0.006, None), (-0.0015, -0.005, 0.004)]
    assert "refused" not in caplog.text


async def test_a_battery_on_standby_is_available_until_it_fails_to_wake(bridged):
    storage = model(713, WH_SF=0, WHRtg=9000, WHAvail=4000)
    control = model(704, WSet_SF=0, WSet=0, WSetEna=0)
    device = SunSpec(model(701, W_SF=0, W=0, InvSt=7), model(702, W_SF=0, WMaxRtg=5000), control, storage)
    await bridged.start_unit(device, "fallback_kw = 0\nhabits.start_s = 5")
    assert (await bridged.unit(9, 0)).available and (await bridged.unit(4, 3)).available
    assert not any([(await bridged.unit(3, 3)).available for _ in range(4)])
    device[701].InvSt.value = 3
    assert (await bridged.unit(3, 3)).setpoint_mw == 0.003
