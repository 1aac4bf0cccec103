"""Seeded lossless days with one to five batteries: the agents' cost against PyPSA's, as a table for the docs.

python -m venv pypsa-env && pypsa-env/bin/pip install pypsa highspy
python benchmarks/versus_pypsa.py pypsa-env/bin/python [--days N]

PyPSA solves each day centrally, with perfect foresight. The agents play it twice: with a true forecast, and with one in
which each hour's load and sun are off by a normal error of 20%. The tariff is known.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from gridconsensus import Result, simulate, solve

ERROR, COST_TOLERANCE, KEPT_AIM = 0.2, 1e-3, 0.85
BUSES = ["gate", "yard", "shop", "shed", "roof"]
Day = dict[str, Any]


def seeded_day(seed: int) -> Day:
    random, hour = np.random.default_rng(seed), np.arange(24)
    peaks = 15 * np.exp(-(((hour - 8) / 2) ** 2)) + 35 * np.exp(-(((hour - 19) / 2.5) ** 2))
    sun = random.uniform(50, 110) * np.sin(np.pi * (hour - 6) / 13).clip(0) * random.uniform(0.6, 1, 24)
    tariff = np.select([hour < 6, (hour >= 17) & (hour < 21)], [120, 380], 220) * random.uniform(0.9, 1.1, 24)
    sizes = [(random.uniform(5, 20), random.uniform(2, 4)) for _ in range(1 + seed % 5)]
    return {
        "load": ((25 + peaks) * random.uniform(0.85, 1.15, 24)).tolist(),
        "sun": sun.tolist(),
        "buy": tariff.tolist(),
        "sell": [50.0] * 24,
        **{"import_kw": 60, "export_kw": 20, "diesel_kw": 60, "diesel_price": 450},
        "batteries": [
            {"kw": kw, "kwh": kw * hours, "start_kwh": kw * hours / 2, "efficiency": random.uniform(0.9, 0.97)}
            for kw, hours in sizes
        ],
    }


def misjudged(day: Day, seed: int) -> Day:
    random = np.random.default_rng([seed, 1])
    return day | {key: (day[key] * random.normal(1, ERROR, 24).clip(0)).tolist() for key in ("load", "sun")}


def written(day: Day, path: Path) -> str:
    rows = zip(range(24), day["load"], day["sun"], day["buy"], day["sell"], strict=True)
    header = "hours,bus shop kW,unit sun p_max_kw,unit grid c1,unit grid sell_price"
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return str(path)


def scenario_of(day: Day, folder: Path) -> dict[str, Any]:
    units = [
        {"id": "grid", "bus": "gate", "p_min_kw": -day["export_kw"], "p_max_kw": day["import_kw"]},
        {"id": "diesel", "bus": "yard", "p_max_kw": day["diesel_kw"], "c1": day["diesel_price"]},
        {"id": "sun", "bus": "roof", "p_max_kw": 110},
    ]
    for bus, battery in zip(reversed(BUSES), day["batteries"], strict=False):
        storage = {"capacity_kwh": battery["kwh"], "energy_kwh": battery["start_kwh"]}
        storage |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), battery["efficiency"])
        limits = {"p_min_kw": -battery["kw"], "p_max_kw": battery["kw"]}
        units.append({"id": f"battery-{bus}", "bus": bus, "storage": storage, **limits})
    return {
        "base_kva": 100,
        "losses": "none",
        "profile": written(day, folder / "day.csv"),
        "buses": [{"id": bus} for bus in BUSES],
        "lines": [{"between": BUSES[number : number + 2]} for number in range(len(BUSES) - 1)],
        "units": units,
    }


def fair_cost(result: Result, day: Day) -> float:
    """Energy that is missing at the end is bought at the diesel's price, so that draining a battery is no saving."""
    assert result.totals is not None and result.totals.unserved_mwh < 1e-6
    left_mwh = [unit.energy_mwh for unit in result.units if unit.energy_mwh is not None]
    pairs = zip(day["batteries"], left_mwh, strict=True)
    short_mwh = sum(max(each["start_kwh"] / 1000 - left, 0) / each["efficiency"] for each, left in pairs)
    return float(result.totals.cost + day["diesel_price"] * short_mwh)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="an interpreter that has PyPSA")
    parser.add_argument("--days", type=int, default=5)
    arguments = parser.parse_args()
    days = [seeded_day(seed) for seed in range(arguments.days)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = [arguments.python, str(Path(__file__).with_name("pypsa_side.py")), str(folder / "costs.json")]
        subprocess.run(command, input=json.dumps(days), text=True, check=True, stdout=subprocess.DEVNULL)
        theirs = json.loads((folder / "costs.json").read_text())
        print(f"| Batteries | No storage | PyPSA {theirs['version']} | `solve` | `simulate` | Saving kept, 20% error |")
        print("|---|---|---|---|---|---|")
        gaps: list[float] = []
        kept = ideal = 0.0
        for seed, (day, best) in enumerate(zip(days, theirs["costs"], strict=True)):
            bare: Day = day | {"batteries": []}
            without, keys = fair_cost(solve(scenario_of(bare, folder)), bare), scenario_of(day, folder)
            own = [fair_cost(play(keys), day) / best - 1 for play in (solve, simulate)]
            forecast = written(misjudged(day, seed), folder / "forecast.csv")
            saved = without - fair_cost(simulate(keys | {"forecast": forecast}), day)
            gaps, kept, ideal = gaps + own, kept + saved, ideal + without - best
            cells = f"{without:.3f} | {best:.3f} | {own[0]:+.4%} | {own[1]:+.4%} | {saved / (without - best):.1%}"
            print(f"| {len(day['batteries'])} | {cells} |", flush=True)
    worst = max(map(abs, gaps))
    print(f"\nThe largest gap is {worst:.4%}. With forecast errors, {kept / ideal:.1%} of the ideal saving is kept.")
    sys.exit(worst > COST_TOLERANCE or kept < KEPT_AIM * ideal)


if __name__ == "__main__":
    main()
