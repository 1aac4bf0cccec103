"""Spoils readings as real meters do: with noise, bias and a finite resolution, or by freezing."""

from collections.abc import Container
from random import Random
from typing import Any

from gridconsensus.grid.equipment import Metering

_POWER_KEYS = ("load_mw", "load_mvar", "loss_mw", "flow_mw", "p_mw", "governor_mw")
_AC_KEYS = ("flow_mvar", "q_mvar", "v_pu")
"""Their noise is drawn apart, so that a seed spoils the others alike whether or not a grid has these."""
_METERED_KEYS = _POWER_KEYS + _AC_KEYS
_LEAST_PU = 0.01

Reading = dict[str, Any]
"""The keys of a measurement."""


class Instruments:
    def __init__(self, metering: Metering, seed: int) -> None:
        self._metering, self._seed = metering, seed
        self._random, self._ac_random = Random(seed), Random(f"{seed}/ac")
        self._gains: dict[str, float] = {}
        self._last: dict[str, Reading] = {}

    def spoil(self, bus: str, reading: Reading, frozen: Container[str]) -> None:
        """In place. Delivery factors come from the plant's model, and stay as they are."""
        reading["exact"] = self._metering.is_exact and bus not in frozen
        if bus in frozen and bus in self._last:
            last = self._last[bus]
            for name, meter in self._meters_in(bus, reading).items():
                meter.update({k: v for k, v in self._meters_in(bus, last).get(name, {}).items() if k in _METERED_KEYS})
            return
        if not self._metering.is_exact:
            for error in self._metering.errors or ():
                if error.bus == bus:
                    reading["load_mw"] = (1 + error.gain_error) * reading["load_mw"] + error.offset_mw
            for name, meter in self._meters_in(bus, reading).items():
                meter.update({key: self._read(name, key, meter[key]) for key in _METERED_KEYS if meter.get(key)})
        self._last[bus] = reading

    def _meters_in(self, bus: str, reading: Reading) -> dict[str, Reading]:
        units = {f"{bus}/unit/{unit}": meter for unit, meter in reading["units"].items()}
        return {bus: reading, **units, **{f"{bus}/line/{n}": meter for n, meter in enumerate(reading["lines"])}}

    def _read(self, name: str, key: str, value: float) -> float:
        metering = self._metering
        if name not in self._gains:
            self._gains[name] = 1 + metering.bias * Random(f"{self._seed}/{name}").uniform(-1, 1)
        value *= self._gains[name] * (self._ac_random if key in _AC_KEYS else self._random).gauss(1, metering.noise)
        if key == "v_pu":
            return max(value, _LEAST_PU)
        return metering.resolution_mw * round(value / metering.resolution_mw) if metering.resolution_mw else value
