"""Makes an agent misbehave under any method, by changing what its method is told and what it tells its neighbours.

Only a bus that its own configuration marks as an attacker has one. The plant says when each attack is on.
"""

from dataclasses import replace
from typing import Any

import orjson

from gridconsensus.algorithms.base import View
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.attacks import Attack, AttackKind
from gridconsensus.protocol.bus_messages import Measurement, State
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import decode, encode, sendable

_PRICE_KEYS = ("lambda", "price")
_OF_MESSAGES = {"false-price", "altered-rows", "replay"}


class Attacker:
    def __init__(self, bus: str) -> None:
        self._bus = bus
        self._orders: dict[str, tuple[Attack, ...]] = {}
        """By the topic on which they came."""
        self._sizes: dict[AttackKind, float] = {}
        self._true_units: tuple[Unit, ...] | None = None
        self._false_units: tuple[Unit, ...] = ()
        self._to_replay: Publish | None = None

    def follow(self, source: str, measurement: Measurement) -> bool:
        """Return whether its attacks have changed."""
        if measurement.attacks == self._orders.get(source, ()):
            return False
        self._orders[source], self._true_units = measurement.attacks, None
        self._sizes = {attack.kind: attack.size or 0.0 for attacks in self._orders.values() for attack in attacks}
        return True

    def falsify(self, view: View) -> View:
        if load_mw := self._sizes.get("false-load"):
            view = replace(view, demand_mw=view.demand_mw + load_mw, load_mva=view.load_mva + load_mw)
        if not (markup := self._sizes.get("false-costs")):
            return view
        if view.units is not self._true_units:  # a method takes a new tuple for news
            self._true_units, self._false_units = view.units, tuple(_dearer(unit, markup) for unit in view.units)
        return replace(view, units=self._false_units)

    def tamper(self, outbox: list[Publish]) -> list[Publish]:
        """Takes its state messages."""
        if outbox and ("replay" not in self._sizes or self._to_replay is None):
            self._to_replay = outbox[-1]
        if "silence" in self._sizes:
            return []
        return [self._forged(publish) for publish in outbox] if self._sizes.keys() & _OF_MESSAGES else outbox

    def _forged(self, publish: Publish) -> Publish:
        keys: dict[str, Any] = orjson.loads(encode(publish.message))
        if "replay" in self._sizes and self._to_replay:  # under a fresh stamp, or it would only be dropped
            old = orjson.loads(encode(self._to_replay.message))
            keys = {key: value for key, value in old.items() if key not in State.model_fields} | {
                key: value for key, value in keys.items() if key in State.model_fields
            }
        if "false-price" in self._sizes:
            _raise_prices(keys, self._sizes["false-price"])
        if "altered-rows" in self._sizes:
            _alter_rows(keys, self._bus, self._sizes["altered-rows"])
        payload = orjson.dumps(keys)
        return Publish(publish.topic, decode(type(publish.message), payload), payload=payload)


def _dearer(unit: Unit, markup: float) -> Unit:
    sell_price = None if unit.sell_price is None else unit.sell_price + markup
    return unit.model_copy(update={"c1": unit.c1 + markup, "sell_price": sell_price})


def _raise_prices(keys: dict[str, Any], by: float) -> None:
    for key, value in keys.items():
        if isinstance(value, dict):
            _raise_prices(value, by)
        elif key in _PRICE_KEYS and isinstance(value, int | float):
            keys[key] = sendable(value + by)


def _alter_rows(keys: dict[str, Any], own: str, by_mw: float) -> None:
    """In the table's first column of power, for every bus but its own."""
    buses = keys.get("buses", ())
    column = next((value for key, value in keys.items() if key.endswith("_mw") and isinstance(value, list)), [])
    for number, bus in enumerate(buses if len(buses) == len(column) else ()):
        if bus != own and isinstance(column[number], int | float):
            column[number] = sendable(column[number] + by_mw)
