"""Small sites for tests of the plan. Figures are in kW, and each row lasts an hour."""

from gridconsensus import simulate, solve

HOUR = 3600
SUPPLY = {"id": "grid", "bus": "gate", "p_min_kw": -30, "p_max_kw": 30, "c1": 200}
DIESEL = {"id": "diesel", "bus": "house", "p_min_kw": 4, "p_max_kw": 10, "c1": 400, "commit": {"start_cost": 1}}


def battery(kw=10, **storage):
    storage = {"capacity_kwh": 20, "energy_kwh": 10} | storage
    return {"id": "battery", "bus": "house", "p_min_kw": -kw, "p_max_kw": kw, "storage": storage}


def car(*needs, kw=5):
    needs = [{"from": since, "until": until, "energy_kwh": kwh} for since, until, kwh in needs]
    return {"id": "car", "bus": "house", "p_min_kw": -kw, "p_max_kw": 0, "needs": needs}


def site(folder, units, shed=None, times=None, more=None, **series):
    """Series are `load` at the house, and keys of the unit "grid"."""
    keys = {
        "base_kva": 100,
        "losses": "none",
        "buses": [{"id": "gate"}, {"id": "house", "load_kw": 5, "shed": shed}],
        "lines": [{"between": ["gate", "house"]}],
        "units": units,
    }
    if series:
        header = ["time", *("bus house kW" if key == "load" else f"unit grid {key}" for key in series)]
        rows = list(zip(*series.values(), strict=True))
        times = times or [f"{hour:02}:00" for hour in range(len(rows))]
        lines = [header, *([time, *map(str, row)] for time, row in zip(times, rows, strict=True))]
        (folder / "site.csv").write_text("\n".join(",".join(line) for line in lines))
        keys["profile"] = str(folder / "site.csv")
    return keys | (more or {})


def kw(result, name):
    return [1000 * phase.outputs_mw[name] for phase in result.phases]


def kwh(result, name="battery"):
    return [1000 * unit.energy_mwh for phase in result.phases for unit in phase.units if unit.id == name]


def running(result, name="diesel"):
    return [unit.running for phase in result.phases for unit in phase.units if unit.id == name]


def warnings_of(result):
    return [warning for phase in result.phases for warning in phase.warnings]


def both(keys):
    """As solved with perfect foresight, and as the agents play it."""
    return solve(keys), simulate(keys)
