"""Follows a live grid through its topics."""

import asyncio
import json

from gridconsensus import solve
from gridconsensus.runtime.mqtt.connection import Connection
from support import wait_until

ROOT = "grid/main/"


class Inbox:
    """The product's own connection, with nothing behind it."""

    def __init__(self, access, keepalive_s):
        self.payloads, self.connections = [], 0
        self.connection = Connection(access.brokers[0], access, "test", keepalive_s, self)

    async def __aenter__(self):
        self._running = asyncio.create_task(self.connection.run())
        return self

    async def __aexit__(self, *_):
        while self._running.cancel():
            await asyncio.wait([self._running], timeout=1)

    def last_will(self):
        return None

    def on_connect(self):
        self.connections += 1

    def on_packet(self, connection, topic, payload, retained):
        self.payloads.append(payload)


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
