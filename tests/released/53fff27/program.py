"""Uses the public names that 53fff27 added. Run it in this folder."""

import json

from gridconsensus import Comparison, compare, simulate, solve

results = {
    "solve": solve("scenario.toml", limits=["lines"]),
    "simulate": simulate("scenario.toml", limits="lines"),
    "unlimited": solve("scenario.toml", limits=[]),
}
ranked = compare("case6ww", algorithms=["offer-consensus", "tree-clearing"], limits=[])
assert isinstance(ranked, Comparison) and not ranked.left_out
tables = ("phases", "units", "buses", "lines", "series", "outputs", "prices", "nodal-prices", "energy")
found = {
    "columns": {table: list(results["simulate"].to_frame(table).columns) for table in tables}
    | {"comparison": list(ranked.to_frame().columns), "totals": list(results["simulate"].totals.model_dump())},
    "solved": {name: results[name].totals.model_dump() for name in ("solve", "unlimited")},
    "flows": results["solve"].to_frame("lines")["mva"].tolist(),
    "day": [results["simulate"].totals.cost, results["simulate"].totals.demand_mwh],
}
print(json.dumps(found, indent=1))
