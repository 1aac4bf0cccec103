"""Seeded days of a made-up site with every kind of term, and their least cost by a model that shares no code with ours.

The model is the textbook one, in kW and with every rule hard. The site is a lossless chain:

    barn (a battery) ─ gate (the supply) ═ hall (load, sun, diesels) ─ yard (load, cars, more batteries)
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import lil_array

Series = NDArray[np.float64]
IMPORT_KW, EXPORT_KW = 90.0, 25.0
SHED = (0.15, 500.0), (0.25, 1200.0)


class Battery(NamedTuple):
    bus: str
    kw: float
    kwh: float
    start_kwh: float
    backup_kwh: float
    efficiency: float


class Diesel(NamedTuple):
    least_kw: float
    most_kw: float
    price: float
    idling: float
    start_cost: float
    up_rows: int
    down_rows: int


class Car(NamedTuple):
    kw: float
    kwh: float
    first_row: int
    end_row: int


@dataclass(frozen=True)
class SiteDay:
    row_h: float
    hall_kw: Series
    yard_kw: Series
    sun_kw: Series
    buy: Series
    sell: Series
    is_connected: Series
    peak_price: float
    reached_kw: float
    rating_kw: float | None
    """Of the line from gate to hall."""
    batteries: tuple[Battery, ...]
    diesels: tuple[Diesel, ...]
    cars: tuple[Car, ...]

    @classmethod
    def seeded(cls, seed: int, rows: int = 24, row_h: float = 1.0, counts: tuple[int, int, int] = (2, 2, 2)) -> Self:
        """With so many batteries, diesels and cars. The diesels can carry the site, so no rule has to give way."""
        random, hour = np.random.default_rng(seed), np.arange(rows) * row_h % 24
        draw, per_hour = random.uniform, round(1 / row_h)
        buy = np.select([hour < 6, (hour >= 17) & (hour < 21)], [110.0, 340.0], 210.0) * draw(0.85, 1.15, rows)
        sell, noon = np.full(rows, 55.0), np.abs(hour - random.integers(11, 14)) < 1.5
        buy[noon], sell[noon] = draw(-90, -10, noon.sum()), -100.0
        dawn = np.abs(hour - random.integers(3, 9)) < 1
        sell[dawn] = buy[dawn] + draw(10, 60)
        batteries = [
            Battery(bus, draw(8, 16), kwh := draw(25, 50), 0.4 * kwh, draw(0.1, 0.3) * kwh, draw(0.88, 0.97))
            for bus in ["barn", *["yard"] * (counts[0] - 1)]
        ]
        diesels = [
            Diesel(
                draw(6, 12), draw(28, 36), draw(330, 450), draw(1, 2), draw(1, 5), *random.integers(1, 4, 2) * per_hour
            )
            for _ in range(counts[1])
        ]
        cars = []
        for first in random.integers(0, rows - 10 * per_hour, counts[2]).tolist():
            cars.append(
                Car(kw := draw(7, 11), kw * draw(1.5, 3), first, first + int(random.integers(7, 11)) * per_hour)
            )
        return cls(
            row_h=row_h,
            hall_kw=(17 + 12 * np.exp(-(((hour - 19) / 2.5) ** 2))) * draw(0.85, 1.15, rows),
            yard_kw=draw(8, 11, rows),
            sun_kw=45 * np.clip(np.sin((hour - 6) * np.pi / 13), 0, 1) * draw(0.6, 1, rows),
            buy=buy,
            sell=sell,
            is_connected=(np.abs(hour - random.integers(16, 21)) > 1.1).astype(float),
            peak_price=draw(300, 1500),
            reached_kw=draw(15, 35),
            rating_kw=draw(36, 46) if seed % 2 else None,
            batteries=tuple(batteries),
            diesels=tuple(diesels),
            cars=tuple(cars),
        )

    def misjudged(self, seed: int, error: float) -> Self:
        """With each row's loads and sun off by a normal error."""
        hall, yard, sun = np.random.default_rng([seed, 1]).normal(1, error, (3, len(self.buy))).clip(0)
        return replace(self, hall_kw=self.hall_kw * hall, yard_kw=self.yard_kw * yard, sun_kw=self.sun_kw * sun)

    def write_profile(self, path: Path) -> str:
        columns = {
            "hours": np.arange(len(self.buy)) * self.row_h,
            "bus hall kW": self.hall_kw,
            "bus yard kW": self.yard_kw,
            "unit pv p_max_kw": self.sun_kw,
            "unit grid c1": self.buy,
            "unit grid sell_price": self.sell,
            "unit grid p_min_kw": -EXPORT_KW * self.is_connected,
            "unit grid p_max_kw": IMPORT_KW * self.is_connected,
        }
        np.savetxt(path, np.array([*columns.values()]).T, "%.9f", ",", header=",".join(columns), comments="")
        return str(path)

    def keys(self, folder: Path) -> dict[str, Any]:
        """Of its scenario."""
        peak, row_s = {"price": self.peak_price, "reached_kw": self.reached_kw}, 3600 * self.row_h
        units: list[dict[str, Any]] = [
            {"id": "grid", "bus": "gate", "p_min_kw": -EXPORT_KW, "p_max_kw": IMPORT_KW, "c1": 210, "peak": peak},
            {"id": "pv", "bus": "hall", "p_max_kw": 60},
        ]
        for number, (bus, kw, kwh, start_kwh, backup_kwh, efficiency) in enumerate(self.batteries):
            storage = {"capacity_kwh": kwh, "energy_kwh": start_kwh, "backup_kwh": backup_kwh}
            storage |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
            units.append({"id": f"battery{number}", "bus": bus, "p_min_kw": -kw, "p_max_kw": kw, "storage": storage})
        for number, (least_kw, most_kw, price, idling, start_cost, up, down) in enumerate(self.diesels):
            commit = {"start_cost": start_cost, "min_up_h": up * self.row_h, "min_down_h": down * self.row_h}
            costs = {"c1": price, "c0": idling, "commit": commit}
            units.append({"id": f"diesel{number}", "bus": "hall", "p_min_kw": least_kw, "p_max_kw": most_kw, **costs})
        for number, (kw, kwh, first, end) in enumerate(self.cars):
            needs = [{"from": first * row_s, "until": end * row_s, "energy_kwh": kwh}]
            units.append({"id": f"car{number}", "bus": "yard", "p_min_kw": -kw, "p_max_kw": 0, "needs": needs})
        shed = [{"share": share, "price": price} for share, price in SHED]
        feeder = {"between": ["gate", "hall"], "rating_kva": self.rating_kw}
        return {
            "base_kva": 100,
            "losses": "none",
            "limits": ["lines"] if self.rating_kw else [],
            "profile": self.write_profile(folder / "day.csv"),
            "buses": [{"id": "barn"}, {"id": "gate"}, {"id": "hall", "shed": shed}, {"id": "yard"}],
            "lines": [{"between": ["barn", "gate"]}, feeder, {"between": ["hall", "yard"]}],
            "units": units,
        }

    def least_cost(self, is_managed: bool = True) -> float:
        """Unmanaged, batteries stand idle and cars charge as soon as they arrive."""
        model, rows, h = _Model(), range(len(self.buy)), self.row_h
        bought = model.add(IMPORT_KW * self.is_connected, h * self.buy / 1000)
        sold = model.add(EXPORT_KW * self.is_connected, -h * self.sell / 1000)
        model.one_or_the_other(bought, sold)
        (rise,) = model.add(np.array([IMPORT_KW]), self.peak_price / 1000)
        for t in rows:
            model.rule({bought[t]: 1, sold[t]: -1, rise: -1}, -np.inf, self.reached_kw)
        upstream = [(bought, 1), (sold, -1)]
        downstream = [(model.add(self.sun_kw), 1)]
        downstream += [(model.add(share * self.hall_kw, h * price / 1000), 1) for share, price in SHED]
        each = np.ones(len(self.buy))
        for battery in self.batteries if is_managed else ():
            taken, given = model.add(battery.kw * each), model.add(battery.kw * each)
            model.one_or_the_other(taken, given)
            (upstream if battery.bus == "barn" else downstream).extend([(given, 1), (taken, -1)])
            for t in rows:
                gained = dict.fromkeys(taken[: t + 1], h * battery.efficiency)
                gained |= dict.fromkeys(given[: t + 1], -h / battery.efficiency)
                least_kwh = battery.start_kwh if t == rows[-1] else battery.backup_kwh
                model.rule(gained, least_kwh - battery.start_kwh, battery.kwh - battery.start_kwh)
        for diesel in self.diesels:
            output = model.add(diesel.most_kw * each, h * diesel.price / 1000)
            on, start = model.add(each, h * diesel.idling, is_whole=True), model.add(each, diesel.start_cost)
            downstream.append((output, 1))
            for t in rows:
                model.rule({output[t]: 1, on[t]: -diesel.most_kw}, -np.inf, 0)
                model.rule({output[t]: 1, on[t]: -diesel.least_kw}, 0, np.inf)
                turned_on = {on[t]: 1.0} | ({on[t - 1]: -1.0} if t else {})
                model.rule(turned_on | {start[t]: -1}, -np.inf, 0)
                for later in on[t + 1 : t + diesel.up_rows]:
                    model.rule(turned_on | {later: -1}, -np.inf, 0)
                for later in on[t + 1 : t + diesel.down_rows]:
                    model.rule(turned_on | {later: -1}, -1, np.inf)
        for car in self.cars:
            row = np.arange(len(self.buy))
            most_kw = car.kw * each if is_managed else np.clip(car.kwh / h - car.kw * (row - car.first_row), 0, car.kw)
            charge = model.add(most_kw * ((row >= car.first_row) & (row < car.end_row)))
            model.rule(dict.fromkeys(charge, h), car.kwh - 1e-9, car.kwh)
            downstream.append((charge, -1))
        for t, load_kw in enumerate(self.hall_kw + self.yard_kw):
            model.rule({series[t]: sign for series, sign in upstream + downstream}, load_kw, load_kw)
            if self.rating_kw:
                model.rule({series[t]: sign for series, sign in upstream}, -self.rating_kw, self.rating_kw)
        return model.minimum()


class _Model:
    def __init__(self) -> None:
        self._most: list[float] = []
        self._costs: list[float] = []
        self._is_whole: list[bool] = []
        self._rules: list[tuple[dict[int, float], float, float]] = []

    def add(self, most: Series, cost: Series | float = 0.0, is_whole: bool = False) -> range:
        self._most += most.tolist()
        self._costs += np.broadcast_to(cost, most.shape).tolist()
        self._is_whole += [is_whole] * len(most)
        return range(len(self._most) - len(most), len(self._most))

    def rule(self, factors: dict[int, float], least: float, most: float) -> None:
        self._rules.append((factors, least, most))

    def one_or_the_other(self, ones: range, others: range) -> None:
        for one, other, which in zip(ones, others, self.add(np.ones(len(ones)), is_whole=True), strict=True):
            self.rule({one: 1, which: -self._most[one]}, -np.inf, 0)
            self.rule({other: 1, which: self._most[other]}, -np.inf, self._most[other])

    def minimum(self) -> float:
        matrix = lil_array((len(self._rules), len(self._most)))
        for row, (factors, _, _) in enumerate(self._rules):
            for column, factor in factors.items():
                matrix[row, column] = factor
        rules = LinearConstraint(matrix.tocsr(), [rule[1] for rule in self._rules], [rule[2] for rule in self._rules])
        whole, bounds = np.array(self._is_whole, dtype=int), Bounds(0, self._most)
        found = milp(self._costs, integrality=whole, bounds=bounds, constraints=rules, options={"mip_rel_gap": 1e-7})
        assert found.success and found.fun is not None, found.message
        return float(found.fun)
