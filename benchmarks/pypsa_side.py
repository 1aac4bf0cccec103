"""PyPSA's least cost of each day that versus_pypsa.py sends as JSON. It runs in PyPSA's own environment."""

import json
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa  # type: ignore[import-not-found]


def least_cost(day: dict[str, Any]) -> float:
    """In kW and kWh, on one bus, since the day has no losses and no ratings."""
    network = pypsa.Network()
    network.set_snapshots(range(len(day["load"])))
    hours = network.snapshots
    load, sun, buy, sell = (pd.Series(day[key], hours) for key in ("load", "sun", "buy", "sell"))
    network.add("Bus", "all")
    network.add("Load", "load", bus="all", p_set=load)
    network.add("Generator", "buy", bus="all", p_nom=day["import_kw"], marginal_cost=buy)
    network.add("Generator", "sell", bus="all", p_nom=day["export_kw"], p_min_pu=-1, p_max_pu=0, marginal_cost=sell)
    network.add("Generator", "sun", bus="all", p_nom=1, p_max_pu=sun)
    network.add("Generator", "diesel", bus="all", p_nom=day["diesel_kw"], marginal_cost=day["diesel_price"])
    for number, battery in enumerate(day["batteries"]):
        network.add(
            "StorageUnit",
            f"battery{number}",
            bus="all",
            p_nom=battery["kw"],
            max_hours=battery["kwh"] / battery["kw"],
            efficiency_store=battery["efficiency"],
            efficiency_dispatch=battery["efficiency"],
            state_of_charge_initial=battery["start_kwh"],
            state_of_charge_set=pd.Series({hours[-1]: battery["start_kwh"]}).reindex(hours),
        )
    status, _ = network.optimize(solver_name="highs", log_to_console=False)
    assert status == "ok"
    return float(network.objective) / 1000


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    costs = [least_cost(day) for day in json.load(sys.stdin)]
    Path(sys.argv[1]).write_text(json.dumps({"version": pypsa.__version__, "costs": costs}))
