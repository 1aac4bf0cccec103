"""One storage unit, as an ordinary unit with a quadratic cost that any method can dispatch.

With a plan, its offer passes through the planned power at the plan's price. Without one it follows a rule: stored
energy is worth the usual price at half charge, half as much again when empty, and half as much when full.
"""

import math

from gridconsensus.bus.planning.orders import CHANGE, Order
from gridconsensus.grid.offers import LEAST_PRICE
from gridconsensus.grid.units import Storage, Unit
from gridconsensus.protocol.filtering import Noise

_EMPTY = 2e-4
"""Of its capacity: under the rule, it stops this near to a bound. An order may run it to the very end."""
_ROUNDING = 1e-9
_RULE_STEP = 0.02
"""Of its capacity. Less follows the rule more closely, and costs messages."""
_RULE_RESERVE_S = 60.0
"""Under the rule, it never runs so fast that it would reach a bound within this time."""
_PRICE_MEMORY_S = 86_400.0


class Store:
    def __init__(self) -> None:
        self.order: Order | None = None
        self.noise = Noise()
        self._reading: tuple[float, float, float] | None = None
        """The time, the energy and the power."""
        self._usual_price: float | None = None
        self._last_price, self._priced_at, self._priced_for_s = 0.0, 0.0, 0.0
        self._offered: Unit | None = None
        self._offered_for: tuple[object, ...] = ()

    @property
    def is_read(self) -> bool:
        return self._reading is not None

    @property
    def expected_mw(self) -> float:
        return self.order.p_mw if self.order else self._reading[2] if self._reading else 0.0

    @property
    def knows_a_price(self) -> bool:
        return self.order is not None or self._usual_price is not None

    def read(self, time_s: float, energy_mwh: float, p_mw: float, exact: bool = False) -> None:
        if not exact:
            self.noise.take(energy_mwh)
        self._reading = time_s, energy_mwh, p_mw

    def obey(self, time_s: float, order: Order | None) -> None:
        self.order = order

    def energy_at(self, storage: Storage, time_s: float) -> float:
        assert self._reading is not None
        read_s, energy_mwh, p_mw = self._reading
        return storage.after(energy_mwh, p_mw, (time_s - read_s) / 3600)

    def note_price(self, time_s: float, price: float) -> None:
        """The usual price is the mean over the last day or so."""
        elapsed_s = max(time_s - self._priced_at, 0.0)
        if self._usual_price is None:
            self._usual_price = price
        elif elapsed_s:
            self._priced_for_s = min(self._priced_for_s + elapsed_s, max(_PRICE_MEMORY_S, elapsed_s))
            self._usual_price += elapsed_s / self._priced_for_s * (self._last_price - self._usual_price)
        self._last_price, self._priced_at = price, time_s

    def offer(self, unit: Unit, time_s: float) -> Unit:
        """The same object for as long as nothing that matters has changed."""
        storage = unit.storage
        assert storage is not None
        if self._reading is None:
            return self._keep(("idle", unit), unit.within(0.0, 0.0))
        energy_mwh = self.energy_at(storage, time_s)
        left_mwh, free_mwh = (
            room if room > (_ROUNDING if self.order else _EMPTY) * storage.capacity_mwh else 0.0
            for room in (energy_mwh - storage.min_mwh, storage.capacity_mwh - energy_mwh)
        )
        order, charge = self.order, left_mwh / ((left_mwh + free_mwh) or 1.0)
        if order is None:
            if (usual := unit.c1 or self._usual_price) is None:
                return self._keep(("idle", unit), unit.within(0.0, 0.0))
            size = max(abs(usual), LEAST_PRICE)
            order = Order(0.0, usual + size * (0.5 - charge), usual, time_s + _RULE_RESERVE_S)
            # Steps of charge and of price, and halvings of what is left near a bound.
            steps = charge / _RULE_STEP, math.log(size) / _RULE_STEP, math.log2(min(charge, 1 - charge) or 1)
            reason: tuple[object, ...] = (unit, *map(round, steps))
        else:
            reason = unit, order
        hours = order.hours_from(time_s)
        least_mw, most_mw = storage.output_mw(-free_mwh, hours), storage.output_mw(left_mwh, hours)
        if floor_mwh := max(storage.backup_mwh or 0.0, storage.target_mwh * order.is_last):
            to_floor_mw = storage.output_mw(energy_mwh - floor_mwh, hours)
            most_mw = min(most_mw, order.most_mw(to_floor_mw, CHANGE * storage.capacity_mwh / hours))
        return self._keep((*reason, not left_mwh, not free_mwh), order.offer(unit, least_mw, most_mw))

    def _keep(self, reason: tuple[object, ...], offered: Unit) -> Unit:
        if self._offered is None or reason != self._offered_for:
            self._offered, self._offered_for = offered, reason
        return self._offered
