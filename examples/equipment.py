"""The equipment behind a bus, with paho-mqtt alone: it takes setpoints and publishes what its own meters read.

    gridconsensus run examples/external.toml --hold --broker mqtt://127.0.0.1:1883
    python examples/equipment.py --bus 2 --unit 2 --load-mw 15

Put your own drive and meter where the first-order lag and the fixed load are.
"""

import argparse
import itertools
import json
import random
import time

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--bus", required=True)
parser.add_argument("--unit", required=True)
parser.add_argument("--load-mw", type=float, default=0.0)
parser.add_argument("--start-mw", type=float, default=50.0)
parser.add_argument("--cap-mw", type=float, default=float("inf"), help="it silently gives no more than this")
parser.add_argument("--noise", type=float, default=0.0, help="of its meters, as a share of a reading")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=1883)
parser.add_argument("--grid", default="main")
own = parser.parse_args()

topic = f"grid/{own.grid}/bus/{own.bus}"
setpoints = {own.unit: own.start_mw}
client = mqtt.Client(CallbackAPIVersion.VERSION2)
client.on_message = lambda _client, _data, message: setpoints.update(json.loads(message.payload)["p_mw"])


@client.connect_callback()
def subscribe(*_: object) -> None:
    client.subscribe(f"{topic}/setpoint")


client.connect(own.host, own.port)
client.loop_start()

incarnation, output_mw = int(time.time() * 1000), own.start_mw
for counter in itertools.count(1):
    output_mw += 0.7 * (min(setpoints[own.unit], own.cap_mw) - output_mw)
    units = {own.unit: {"p_mw": round(output_mw * random.gauss(1, own.noise), 6)}}
    load_mw = own.load_mw * random.gauss(1, own.noise)
    measurement = {"v": 1, "stamp": [incarnation, counter], "load_mw": load_mw, "units": units}
    client.publish(f"{topic}/measurement", json.dumps(measurement))
    time.sleep(0.05)
