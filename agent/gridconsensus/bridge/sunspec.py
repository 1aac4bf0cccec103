"""Turns what a SunSpec device says of itself, and its maker's habits, into a map."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gridconsensus.bridge.config import Endpoint, UnitDevice
from gridconsensus.bridge.discovery import Asking, Model, walk_chain
from gridconsensus.bridge.habits import Habits, habits_of
from gridconsensus.bridge.maps import WATTS_PER_MW, Control, Device, DeviceError, DeviceMap
from gridconsensus.bridge.points import Register

# A name is (model, point). Of several, the first that the device implements is used.
Name = tuple[int, str]
_INVERTERS, _METERS = (103, 102, 101, 113, 112, 111), (203, 204, 202, 201, 213, 214, 212, 211)
_POWER = [(model, "W") for model in (701, *_INVERTERS, *_METERS)]
_REACTIVE_POWER = [(701, "Var"), *((model, "VAr") for model in _INVERTERS), *((model, "VAR") for model in _METERS)]
_VOLTAGE = [(701, "LNV"), *((model, "PhVphA") for model in (*_INVERTERS, *_METERS)), *((m, "PhV") for m in _METERS)]
_RATING = [(702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")]
_DISCHARGE_RATING = [(702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (802, "WDisChaRteMax"), (120, "MaxDisChaRte")]
_CHARGE_RATING = [(702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (802, "WChaRteMax"), (120, "MaxChaRte")]
_INJECTING_RATING = [(702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1")]
_ABSORBING_RATING = [(702, "VarMaxAbs"), (702, "VarMaxAbsRtg"), (121, "VArMaxQ4"), (120, "VArRtgQ4")]
_CAPACITY = [(713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")]
_STATE_OF_CHARGE = [(713, "SoC"), (802, "SoC"), (124, "ChaState")]
_INVERTER_STATES = [(701, "St"), (701, "InvSt"), (701, "ConnSt"), *((model, "St") for model in _INVERTERS)]
_STORAGE_STATES = [(713, "Sta"), (802, "State")]
_WORKING = {"ON", "RUNNING", "MPPT", "THROTTLED", "CONNECTED", "OK", "WARNING", "SOC PROTECTION"}
_WORKING |= {"EMPTY", "DISCHARGING", "CHARGING", "FULL", "HOLDING"}
_RESTING = {"STANDBY", "STARTING", "INITIALIZING"}
_UNIT_MODELS = {120, 121, 122, 123, 124, 160, 701, 702, 704, 713, 802, *_INVERTERS}
_PV_WITH_STORAGE = 82


class _Way(NamedTuple):
    """One of the ways in which SunSpec sets a quantity, by the names of its points."""

    model: int
    setpoints: Mapping[str, int]
    """Each with its sign."""
    revert_setpoint: str
    revert_timer: str
    switches: Mapping[str, int]
    in_percent: bool = True
    only_caps: bool = False


_ACTIVE = (
    _Way(704, {"WSet": 1}, "WSetRvrt", "WSetRvrtTms", {"WSetMod": 1, "WSetEnaRvrt": 1, "WSetEna": 1}, False),
    _Way(704, {"WSetPct": 1}, "WSetPctRvrt", "WSetRvrtTms", {"WSetMod": 0, "WSetEnaRvrt": 1, "WSetEna": 1}),
    _Way(
        704,
        {"WMaxLimPct": 1},
        "WMaxLimPctRvrt",
        "WMaxLimPctRvrtTms",
        {"WMaxLimPctEnaRvrt": 1, "WMaxLimPctEna": 1},
        only_caps=True,
    ),
    _Way(123, {"WMaxLimPct": 1}, "", "WMaxLimPct_RvrtTms", {"WMaxLim_Ena": 1}, only_caps=True),
)
_REACTIVE = (
    _Way(
        704, {"VarSet": 1}, "VarSetRvrt", "VarSetRvrtTms", {"VarSetMod": 4, "VarSetEnaRvrt": 1, "VarSetEna": 1}, False
    ),
    _Way(123, {"VArMaxPct": 1}, "", "VArPct_RvrtTms", {"VArPct_Mod": 2, "VArPct_Ena": 1}),
)
_WINDOW = _Way(124, {"OutWRte": 1, "InWRte": -1}, "", "InOutWRte_RvrtTms", {"ChaGriSet": 1, "StorCtl_Mod": 3})
"""Model 124 bounds discharge and charge. A negative bound forces the opposite, so the window shuts on the setpoint."""


def discover(endpoint: Endpoint) -> Asking[Device]:
    chain = yield from walk_chain()
    models: dict[int, Model] = {}
    for model in chain:
        if model.number == 1 or (model.number in _UNIT_MODELS and not endpoint.is_meter):
            models.setdefault(model.number, model)
    meters = [model for model in chain if model.number in _METERS]
    if endpoint.is_meter:
        models |= {model.number: model for model in meters[(endpoint.meter or 1) - 1 :][:1]}
    for model in models.values():
        yield from model.load()
    maker, kind = (models[1].text("Mn"), models[1].text("Md")) if 1 in models else ("", "")
    entries, habits = habits_of(endpoint.maker, endpoint.habits, maker, kind)
    name = f"{maker} {kind}, SunSpec models {', '.join(str(model.number) for model in chain) or 'none'}".strip(", ")
    name += f", with the habits of {entries[-1]}" if entries else ""
    reader = _Reader(models, habits, endpoint)
    if not (power := reader.first(_POWER, may_be_missing=True)):
        which = (
            f"meter model{f' number {endpoint.meter}' * bool(endpoint.meter)}"
            if endpoint.is_meter
            else "inverter model"
        )
        raise DeviceError(f"no {which} gives its power ({name})")
    if endpoint.is_meter:
        device = reader.meter(power)
    else:
        device = reader.battery(power) if isinstance(endpoint, UnitDevice) and endpoint.part else reader.inverter(power)
    readable = frozenset(at for model in models.values() for _, at in model.words)
    return device._replace(name=name, habits=habits, readable=readable)


class _Reader:
    def __init__(self, models: Mapping[int, Model], habits: Habits, endpoint: Endpoint) -> None:
        self._models, self._habits, self._endpoint = models, habits, endpoint
        self._rating_w = self._size(endpoint.rating_mw, _RATING)
        # A device without storage may have its models too, filled with zeros.
        self._capacity_wh = self._size(endpoint.capacity_mwh, _CAPACITY)

    def meter(self, power: Register) -> Device:
        turned = {"scale": float(self._habits.meter_sign)}
        reactive = self.first(_REACTIVE_POWER)
        keys = {
            "power": power.model_copy(update=turned),
            "reactive_power": reactive and reactive.model_copy(update=turned),
        }
        return _device(keys | {"voltage": self.first(_VOLTAGE, may_be_missing=True)})

    def inverter(self, power: Register) -> Device:
        includes_others = bool(getattr(self._endpoint, "includes", ()))
        energy = None if includes_others else self._energy()
        ways = sorted(
            _ACTIVE, key=lambda way: (includes_others and not way.only_caps, self._habits.prefer not in way.setpoints)
        )
        way, control = self._control(ways, self._rating_w)
        injects, absorbs = self._value(_INJECTING_RATING), self._value(_ABSORBING_RATING)
        _, reactive = self._control(_REACTIVE, injects)
        keys = {
            "power": power,
            "reactive_power": self.first(_REACTIVE_POWER),
            "voltage": self.first(_VOLTAGE, may_be_missing=True),
            "available": None if includes_others else self.first([(122, "WAval")]),
            "energy": energy,
            "states": (*self._states(_INVERTER_STATES + _STORAGE_STATES * bool(energy)), *self._vendor_states()),
            "reactive": Control[Register](**reactive) if reactive else None,
        }
        only_caps = way is not None and way.only_caps
        least_w, most_w = 0.0, self._rating_w or math.inf
        if energy and not only_caps:
            least_w, discharge_w = self._rates(most_w)
            most_w = most_w if self._is_hybrid() else discharge_w
        q_max = math.inf if injects is None else abs(injects)
        q_min = -(q_max if absorbs is None else abs(absorbs))
        return _device(keys | control, p_min_mw=least_w, p_max_mw=most_w, q_min_mvar=q_min, q_max_mvar=q_max)

    def battery(self, inverter_power: Register) -> Device:
        """The battery of a hybrid, told through model 124."""
        base_w = self._value([(124, "WChaMax")])
        way, control = self._control([_WINDOW], base_w)
        if not (way and base_w):
            raise DeviceError("its model 124 is missing, or has no battery or no OutWRte and InWRte")
        if not (energy := self._energy()):
            raise DeviceError("it tells no capacity or no state of charge: for the first, give capacity_kwh")
        power = tuple(self._storage_modules()) or self.first([(802, "W")])
        if not power and self._habits.hybrid is not False:
            raise DeviceError(
                "no model 160 or 802 gives the battery's own power; with no PV, set habits.hybrid = false"
            )
        faults = (
            register.model_copy(update={"stopped": (self._models[model].symbols(name)["FAULT"],)})
            for model, name in _INVERTER_STATES
            if (register := self.first([(model, name)])) and "FAULT" in self._models[model].symbols(name)
        )
        states = (*self._states([(124, "ChaSt"), *_STORAGE_STATES]), *faults, *self._vendor_states())
        keys = {"power": power or inverter_power, "energy": energy, "states": states}
        least_w, most_w = self._rates(base_w)
        return _device(keys | control, p_min_mw=least_w, p_max_mw=most_w)

    def first(self, names: Sequence[Name], may_be_missing: bool = False) -> Register | None:
        """With `may_be_missing`, also one that has no figure now, as some inverters have none at night."""
        found = [
            (self._models[model].value(name) is None, register)
            for model, name in names
            if model in self._models
            and (register := self._models[model].register(name))
            and self._models[model].can_poll(register)
        ]
        is_missing, register = min(found, key=lambda each: each[0], default=(True, None))
        return register if may_be_missing or not is_missing else None

    def _values(self, names: Sequence[Name]) -> Iterator[float]:
        values = (self._models[model].value(name) for model, name in names if model in self._models)
        return (value for value in values if value is not None)

    def _value(self, names: Sequence[Name]) -> float | None:
        return next(self._values(names), None)

    def _size(self, given_mega: float | None, names: Sequence[Name]) -> float | None:
        return given_mega * WATTS_PER_MW if given_mega else next(filter(None, self._values(names)), None)

    def _rates(self, most_w: float) -> tuple[float, float]:
        """The least and most power of storage. A rate of 0 means just that."""
        charge_w, discharge_w = self._value(_CHARGE_RATING), self._value(_DISCHARGE_RATING)
        discharge_w = most_w if discharge_w is None else min(discharge_w, most_w)
        return -(discharge_w if charge_w is None else min(charge_w, most_w)), discharge_w

    def _is_hybrid(self) -> bool:
        if self._habits.hybrid is not None:
            return self._habits.hybrid
        return bool(self._models.keys() & {124, 160}) or self._value([(120, "DERTyp")]) == _PV_WITH_STORAGE

    def _energy(self) -> Register | None:
        if not self._capacity_wh:
            return None
        charge = self.first(_STATE_OF_CHARGE)
        return self.first([(713, "WHAvail")]) or (
            charge and charge.model_copy(update={"scale": self._capacity_wh / 100})
        )

    def _storage_modules(self) -> Iterator[Register]:
        """A hybrid lists charging and discharging among its DC inputs."""
        inputs = self._models.get(160)
        for name in inputs.names() if inputs else ():
            if inputs and name.endswith(".IDStr"):
                label = inputs.text(name).replace(" ", "").lower()
                sign = 1.0 if label.startswith("stdischa") else -1.0 if label.startswith("stcha") else 0.0
                if sign and (register := self.first([(160, name.replace("IDStr", "DCW"))], may_be_missing=True)):
                    yield register.model_copy(update={"scale": sign})

    def _states(self, names: Sequence[Name]) -> Iterator[Register]:
        for model, name in names:
            if register := self.first([(model, name)]):
                symbols = self._models[model].symbols(name)
                working, resting = (
                    tuple(symbols[key] for key in sorted(kind & symbols.keys())) for kind in (_WORKING, _RESTING)
                )
                unset = () if 0 in symbols.values() else (0,)  # no state at all, as simulators leave it
                yield register.model_copy(update={"working": working + unset, "resting": resting})

    def _vendor_states(self) -> Iterator[Register]:
        stopped = self._habits.stopped_vendor_states
        if stopped and (register := self.first([(model, "StVnd") for model in _INVERTERS])):
            yield register.model_copy(update={"stopped": stopped})

    def _control(self, ways: Sequence[_Way], whole: float | None) -> tuple[_Way | None, dict[str, Any]]:
        """The first way that the device has, and its keys for a map. `whole` is what percentages refer to."""
        for way in ways:
            scale = (whole or 0.0) / 100 if way.in_percent else 1.0
            setpoints = [self._written(way, name, sign * scale, is_needed=True) for name, sign in way.setpoints.items()]
            if not (scale and all(setpoints)):
                continue
            fixed = {
                name: value for name, value in self._habits.fixed.items() if name in (way.revert_timer, *way.switches)
            }
            enabling = list(way.switches)[-1]
            switches = (
                self._written(way, name, is_needed=name == enabling, value=value, **self._rewriting(name))
                for name, value in (fixed | dict(way.switches) | fixed).items()
            )
            has_timer = way.revert_timer not in fixed
            return way, {
                "setpoint": setpoints,
                "revert_setpoint": self._written(way, way.revert_setpoint, scale) if has_timer else None,
                "revert_timer": self._written(way, way.revert_timer, again="never") if has_timer else None,
                "switches": tuple(filter(None, switches)),
            }
        return None, {}

    def _rewriting(self, switch: str) -> dict[str, Any]:
        return {"pulse": switch in self._habits.pulse, "again": "setpoint" if switch in self._habits.again else None}

    def _written(
        self, way: _Way, name: str, scale: float = 1.0, is_needed: bool = False, **keys: Any
    ) -> Register | None:
        """One that `is_needed` is taken on trust if it cannot be read. Its scale factor is taken once."""
        if not ((model := self._models.get(way.model)) and (register := model.register(name))):
            return None
        is_write_only = name in self._habits.write_only or (is_needed and not model.has_read(register))
        if (factor := model.factor(register)) is None or not (is_write_only or model.value(name) is not None):
            return None
        keys |= {"scale": scale * factor, "exponent_at": None, "read_back": not is_write_only}
        return register.model_copy(update=keys)


def _device(keys: Mapping[str, Any], **limits_w: float) -> Device:
    """The limits are given in watts and vars."""
    limits: dict[str, Any] = {name: limit / WATTS_PER_MW for name, limit in limits_w.items()}
    return Device("", DeviceMap[Register].model_validate(keys), **limits)
