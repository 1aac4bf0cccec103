"""Small days for tests, and their least cost by a mixed-integer program that shares no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gridconsensus import load_scenario

IMPORT_KW, EXPORT_KW, DIESEL_KW, DIESEL_PRICE = 60, 10, 40, 400


@dataclass(frozen=True)
class Battery:
    bus: str = "shed"
    kw: float = 20
    kwh: float = 30
    start_kwh: float = 10
    efficiency: float = 0.9


@dataclass(frozen=True)
class Day:
    """Hours, on a lossless feeder: gate (the supply), shop (load and diesel), shed (sun)."""

    load_kw: tuple = (20, 25, 20, 25, 45, 30)
    sun_kw: tuple = (0, 10, 60, 30, 0, 0)
    buy: tuple = (100, 150, 150, 200, 350, 250)
    sell: tuple = (40,) * 6
    import_kw: tuple = (IMPORT_KW,) * 6
    """Known only to the oracle, since a test brings it about with an event."""
    batteries: tuple = (Battery(),)

    def write_profile(self, path):
        rows = zip(range(len(self.buy)), self.load_kw, self.sun_kw, self.buy, self.sell, strict=True)
        header = "hours,bus shop kW,unit sun p_max_kw,unit grid c1,unit grid sell_price"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return str(path)

    def keys(self, folder, **more):
        units = [
            {"id": "grid", "bus": "gate", "p_min_kw": -EXPORT_KW, "p_max_kw": IMPORT_KW, "c1": self.buy[0]},
            {"id": "diesel", "bus": "shop", "p_max_kw": DIESEL_KW, "c1": DIESEL_PRICE},
            {"id": "sun", "bus": "shed", "p_max_kw": 60, "v_pu": False},
        ]
        for number, each in enumerate(self.batteries):
            storage = {"capacity_kwh": each.kwh, "energy_kwh": each.start_kwh}
            storage |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), each.efficiency)
            limits = {"p_min_kw": -each.kw, "p_max_kw": each.kw, "v_pu": False}
            units.append({"id": f"battery{number}", "bus": each.bus, "storage": storage, **limits})
        return {
            "base_kva": 100,
            "losses": "none",
            "profile": self.write_profile(folder / "day.csv"),
            "buses": [{"id": "gate"}, {"id": "shop"}, {"id": "shed"}],
            "lines": [{"between": ["gate", "shop"]}, {"between": ["shop", "shed"]}],
            "units": units,
        } | more

    def scenario(self, folder, **more):
        return load_scenario(self.keys(folder, **more))

    def least_cost(self):
        """Each hour has: bought, sold, diesel, sun, and for each battery charge, discharge and which of the two."""
        hours, width = len(self.buy), 4 + 3 * len(self.batteries)
        price, most, whole = (np.zeros((hours, width)) for _ in range(3))
        price[:, 0], price[:, 1], price[:, 2] = self.buy, np.negative(self.sell), DIESEL_PRICE
        most[:, 0], most[:, 2], most[:, 3] = self.import_kw, DIESEL_KW, self.sun_kw
        most[:, 1] = np.minimum(self.import_kw, EXPORT_KW)
        rules = []

        def rule(when, columns, factors, low, high):
            row = np.zeros((hours, width))
            row[when, columns] = factors
            rules.append(LinearConstraint(row.ravel(), low, high))

        for hour, load in enumerate(self.load_kw):
            rule(hour, slice(None), [1, -1, 1, 1, *[-1, 1, 0] * len(self.batteries)], load, load)
            for number, each in enumerate(self.batteries):
                own, kw = slice(4 + 3 * number, 7 + 3 * number), each.kw
                most[hour, own], whole[hour, own] = (kw, kw, 1), (0, 0, 1)
                rule(hour, own, [1, 0, -kw], -np.inf, 0)
                rule(hour, own, [0, 1, kw], -np.inf, kw)
                gained, least = [each.efficiency, -1 / each.efficiency, 0], -each.start_kwh * (hour < hours - 1)
                rule(slice(hour + 1), own, gained, least, each.kwh - each.start_kwh)
        found = milp(price.ravel(), integrality=whole.ravel(), bounds=Bounds(0, most.ravel()), constraints=rules)
        assert found.success
        return found.fun / 1000
