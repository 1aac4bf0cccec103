"""Uses every public name of the first release. Run it in this folder."""

import json
from pathlib import Path

import gridconsensus
from gridconsensus import InputError, Result, RunError, load_scenario, run, simulate, solve
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.cases import pypower_case_names, read_case
from gridconsensus.grid.profile import read_profile

scenario = load_scenario("scenario.toml")
grid = read_case("case6ww")
rows = read_profile(Path("profile.csv"), {bus.id for bus in grid.buses})
results = {
    "solve": solve(scenario, load_scale=1.0),
    "simulate": simulate(scenario, algorithm=None, options={}, load_scale=1.0, drop=0.1, seed=3, timeout=100, out=None),
    "plug-in": simulate("demo", algorithm="method:MeritOrder", options={"margin": 0.5}),
    "run": run("binetti-1", broker=(), grid="old", workers=2),
}
assert all(isinstance(result, Result) for result in results.values())
assert issubclass(RunError, Exception) and gridconsensus.solve is solve
try:
    simulate("scenario.toml", algorithm="method:MeritOrder")
    refusal = None
except UnsupportedError as error:
    refusal = isinstance(error, InputError) and str(error)
found = {
    "has_case30": "case30" in pypower_case_names(),
    "grid": [len(grid.buses), len(grid.lines), grid.units[0].p_max_mw, grid.demand_mw],
    "profile": [[row.at_s, row.factor, row.load_mw] for row in rows],
    "refusal": refusal,
    "keys": sorted(results["simulate"].model_dump()),
    "phases": {
        name: [[phase.label, phase.status, phase.cost, phase.price, len(phase.units)] for phase in result.phases]
        for name, result in results.items()
    },
}
print(json.dumps(found, indent=1))
