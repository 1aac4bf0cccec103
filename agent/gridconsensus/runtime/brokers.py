"""Runs a broker in this process: Mosquitto if it is on PATH, else the embedded one."""

import logging
import os
import shutil
import signal
import socket
import tempfile
from typing import Literal

from gridconsensus.errors import InputError
from gridconsensus.protocol.wire import MOST_BUSES, MOST_PAYLOAD_BYTES

BrokerKind = Literal["mosquitto", "embedded"]
LOOPBACK = "127.0.0.1"

MOSQUITTO_TUNING = f"""\
# Without this, each small message can stall for 40 ms.
set_tcp_nodelay true
# The queue limit also drops QoS 0 messages, and a large grid sends thousands at once.
max_queued_messages 100000
max_packet_size {MOST_PAYLOAD_BYTES}
persistence false
"""


def available_kind() -> BrokerKind:
    return "mosquitto" if shutil.which("mosquitto") else "embedded"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])


def serve_broker(kind: BrokerKind, host: str, port: int) -> None:
    """Never returns. Mosquitto takes this process's place."""
    try:
        address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        host = str(address[4][0])
        socket.create_server((host, port), family=address[0]).close()
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host} port {port}: {getattr(error, 'strerror', None) or error}") from None
    if kind == "mosquitto":
        with tempfile.TemporaryFile("w") as config:  # it has no name, so nothing is left to clean up
            config.write(f"listener {port} {host}\nallow_anonymous true\nlog_type error\n{MOSQUITTO_TUNING}")
            config.seek(0)
            os.set_inheritable(config.fileno(), True)
            os.execvp("mosquitto", ["mosquitto", "-c", f"/dev/fd/{config.fileno()}"])
    from iotcore import IotCoreBroker

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python never gets control back to raise KeyboardInterrupt
    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)  # it traces every packet as an error
    IotCoreBroker(listen=host, port=port, max_connections=MOST_BUSES, max_payload_size=MOST_PAYLOAD_BYTES).run_forever()
