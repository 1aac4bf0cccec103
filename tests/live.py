"""Follows a live grid from outside, through its topics alone."""

import json

from gridconsensus import solve
from support import wait_until

ROOT = "grid/main/"


def state_of(tap):
    return tap.latest.get(ROOT + "plant/state") or {}


def wait_for_dispatch(tap, expected, timeout=90):
    """Until the plant rests with this demand and these units, balanced within 0.1% and within 0.01% of this cost."""
    running = {unit.id for unit in expected.units if unit.p_mw}

    def reached():
        state = state_of(tap)
        return (
            state.get("settled")
            and abs(state["demand_mw"] - expected.demand_mw) < 1e-6
            and set(state["setpoints_mw"]) == running
            and abs(state["mismatch_mw"]) < 1e-3 * expected.demand_mw
            and abs(state["cost"] - expected.cost) < 1e-4 * expected.cost
            and state
        )

    return wait_until(reached, timeout, lambda: f"wanted cost {expected.cost}, saw {json.dumps(state_of(tap))}")


def optimum_of(write, changes="", case="case6ww"):
    return solve(write(f'case = "{case}"\n{changes}', "expected.toml"))


def out_of_service(unit):
    return f"units = [{{ id = {unit}, in_service = false }}]"


NEW_BUS = [
    "--bus",
    "7",
    "--connect",
    "5,r_pu=0.03,x_pu=0.1",
    "--unit",
    "p_max_mw=60,c2=0.01,c1=11,v_pu=1",
    "--load-mw",
    "10",
]
WITH_NEW_BUS = """
buses = [{ id = 7, load_mw = 10 }]
lines = [{ between = [7, 5], r_pu = 0.03, x_pu = 0.1 }]
units = [{ id = "7.1", bus = 7, p_max_mw = 60, c2 = 0.01, c1 = 11 }]
"""
