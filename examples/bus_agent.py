"""A bus agent for offer-consensus with one quadratic unit, written from docs/protocol.md with paho-mqtt alone.

    gridconsensus run examples/external.toml --hold --broker mqtt://127.0.0.1:1883
    python examples/bus_agent.py --bus 3 --unit 3 --c2 0.00741 --c1 10.833 --p-min 45 --p-max 180

To stay short it sends its whole tables twenty times a second, and it does not link around dead neighbours.
"""

import argparse
import json
import time
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

TABLES = {"graph": ("links",), "vector": ("mismatch_mw", "output_mw", "offers")}
PERIOD_S, TIMEOUT_S = 0.05, 3.0


def output_at(offer: list[float], price: float) -> float:
    total = offer[1]
    for k in range(2, len(offer), 2):
        share = (price - offer[k - 2]) / max(offer[k] - offer[k - 2], 1e-12)
        total += (offer[k + 1] - offer[k - 1]) * min(max(share, 0), 1)
    return total


class Agent:
    def __init__(self, own: argparse.Namespace) -> None:
        self.own, self.root = own, f"grid/{own.grid}/bus/"
        self.incarnation, self.counter = int(time.time() * 1000), 0
        self.rows: dict[str, dict[str, list[Any]]] = {"graph": {}, "vector": {}}  # bus: [stamp, values...]
        self.heard: dict[str, tuple[float, bool]] = {}  # neighbour: (when, whether it hears us)
        self.merged: dict[str, list[int]] = {}  # neighbour: the stamp up to which nothing of its is missing
        self.resend: dict[str, int] = {}
        self.meter: dict[str, Any] = {}
        self.delivery, self.output, self.price = 1.0, own.p_min, 0.0
        self.client = mqtt.Client(CallbackAPIVersion.VERSION2)
        self.client.will_set(f"{self.root}{own.bus}/status", json.dumps({"v": 1, "online": False}), retain=True)
        self.client.on_message = lambda _client, _data, message: self.receive(message.topic, message.payload)
        self.client.connect(own.host, own.port)
        self.client.subscribe(f"{self.root}{own.bus}/measurement")
        self.publish("status", {"online": True, "units": [own.unit]}, retain=True)

    def publish(self, kind: str, keys: dict[str, Any], retain: bool = False) -> None:
        self.client.publish(f"{self.root}{self.own.bus}/{kind}", json.dumps({"v": 1, **keys}), retain=retain)

    def receive(self, topic: str, payload: bytes | bytearray) -> None:
        (sender, kind), message = topic.split("/")[-2:], json.loads(payload)
        if kind == "measurement":
            if not self.meter:
                neighbours = [line["to"] for line in message["lines"]]
                self.client.subscribe([(f"{self.root}{bus}/state", 0) for bus in neighbours])
                self.publish("status", {"online": True, "units": [self.own.unit], "neighbours": neighbours}, True)
            self.meter = message
            return
        self.heard[sender] = time.monotonic(), self.own.bus in message["hears"]
        incarnation, counter = self.merged.get(sender, [0, 0])
        if message["since"] > (counter := counter if incarnation == message["stamp"][0] else 0):
            self.resend[sender] = counter
        else:
            self.merged[sender] = message["stamp"]
        for name, table in (("graph", message.get("graph")), ("vector", message)):
            columns = [table.get(key, []) for key in ("buses", "stamps", *TABLES[name])] if table else []
            for bus, *row in zip(*columns, strict=True):
                if bus != self.own.bus and row[0] > self.rows[name].get(bus, [[0, 0]])[0]:
                    self.rows[name][bus] = row

    def write(self, name: str, *values: object) -> None:
        if self.rows[name].get(self.own.bus, [])[1:] != list(values):  # a new stamp would wake the whole grid
            self.rows[name][self.own.bus] = [[self.incarnation, self.counter], *values]

    def table(self, name: str) -> dict[str, Any]:
        columns = zip(*self.rows[name].values(), strict=True)
        return {"buses": list(self.rows[name]), **dict(zip(("stamps", *TABLES[name]), columns, strict=True))}

    def step(self) -> None:
        own, meter, graph, vector = self.own, self.meter, self.rows["graph"], self.rows["vector"]
        self.counter += 1
        hears = sorted(bus for bus, (when, _) in self.heard.items() if time.monotonic() - when < TIMEOUT_S)
        self.write("graph", links := [bus for bus in hears if self.heard[bus][1]])
        present = [own.bus]
        for bus in present:
            present += [other for other in graph.get(bus, [0, []])[1] if other not in present]

        shares = (line["loss_mw"] / 2 if line["to"] in links else line["flow_mw"] for line in meter["lines"])
        demand = meter["load_mw"] + meter["loss_mw"] + sum(shares)
        self.delivery += 0.3 * (meter.get("delivery_factor", 1.0) - self.delivery)
        offer = [x for p in (own.p_min, own.p_max) for x in (round((2 * own.c2 * p + own.c1) / self.delivery, 5), p)]
        self.write("vector", round(demand - self.output, 3), self.output, offer)

        if all(bus in graph and bus in vector for bus in present):
            total = sum(vector[bus][1] + vector[bus][2] for bus in present)
            low, high = -1e4, 1e4
            for _ in range(50):
                self.price = (low + high) / 2
                supply = sum(output_at(vector[bus][3], self.price) for bus in present if vector[bus][3])
                low, high = (self.price, high) if supply < total else (low, self.price)
            # Offers that rise straight up at this price, as a linear cost's does, share what is left by their heights.
            below, above = (sum(output_at(vector[bus][3], p) for bus in present if vector[bus][3]) for p in (low, high))
            share = min(max((total - below) / (above - below), 0), 1) if above > below else 0
            output = (1 - share) * output_at(offer, low) + share * output_at(offer, high)
            if abs(output - self.output) > 0.002:
                self.output = round(output, 3)

        stamp = [self.incarnation, self.counter]
        self.publish("setpoint", {"stamp": stamp, "p_mw": {own.unit: self.output}})
        envelope = {"algorithm": "offer-consensus", "stamp": stamp, "hears": hears, "since": 0, "resend": self.resend}
        self.publish("state", {**envelope, "graph": self.table("graph"), "lambda": self.price, **self.table("vector")})
        self.resend = {}

    def run(self) -> None:
        due = time.monotonic()
        while self.client.loop(PERIOD_S / 5) == mqtt.MQTT_ERR_SUCCESS:
            if self.meter and time.monotonic() >= due:
                due = time.monotonic() + PERIOD_S
                self.step()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for flag in ("--bus", "--unit"):
        parser.add_argument(flag, required=True)
    for flag in ("--c2", "--c1", "--p-min", "--p-max"):
        parser.add_argument(flag, type=float, required=True)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--grid", default="main")
    Agent(parser.parse_args()).run()
