"""Runs a broker in this process: Mosquitto if it is on PATH, else the embedded one."""

import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Literal, NoReturn

from gridconsensus.errors import InputError
from gridconsensus.protocol import topics
from gridconsensus.protocol.wire import MOST_BUSES, MOST_PAYLOAD_BYTES
from gridconsensus.runtime.mqtt.access import Broker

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

# The embedded broker keeps a log of messages for each topic filter, and drops the oldest segment when all are full. A
# subscriber loses messages only if it falls behind by the whole log, on top of what its socket holds.
# Each message that it keeps can pin 10 kB of the buffer that it came in, so the logs are as short as will do.
_SEGMENTS = 8
"""A long message is a segment by itself."""
_OWN_BYTES = 8192
"""For the filters of which every bus has one. The protocol makes good a loss on these."""
_SHARED_BYTES_PER_BUS = 1024
"""More for any other filter, which may carry a burst from every bus."""
_MOST_OPEN_FILES = 65536


def available_kind() -> BrokerKind:
    return "mosquitto" if shutil.which("mosquitto") else "embedded"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])


def serve_broker(kind: BrokerKind, host: str, port: int, bus_count: int = 2000) -> None:
    """Never returns. Mosquitto takes this process's place; the embedded broker makes room for so many buses."""
    try:
        address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        host = str(address[4][0])
        socket.create_server((host, port), family=address[0]).close()
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host} port {port}: {getattr(error, 'strerror', None) or error}") from None
    _allow_a_socket_for_each_agent()
    if kind == "mosquitto":
        _serve_mosquitto(f"listener {port} {host}\nallow_anonymous true\nlog_type error\n{MOSQUITTO_TUNING}")
    from iotcore import IotCoreBroker

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)  # Python never gets control back to run a handler
    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)  # it traces every packet as an error
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "broker.toml")).write_text(_embedded_configuration(host, port, bus_count))
        broker = IotCoreBroker(config_path=str(path))
    broker.run_forever()


def _serve_mosquitto(configuration: str) -> NoReturn:
    if Path("/dev/fd").is_dir():
        with tempfile.TemporaryFile("w") as config:  # it has no name, so nothing is left to clean up
            config.write(configuration)
            config.seek(0)
            os.set_inheritable(config.fileno(), True)
            os.execvp("mosquitto", ["mosquitto", "-c", f"/dev/fd/{config.fileno()}"])
    # Windows has no such paths, and no process there can take another's place.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mosquitto.conf")).write_text(configuration)
        sys.exit(subprocess.call(["mosquitto", "-c", path]))


def _embedded_configuration(host: str, port: int, bus_count: int) -> str:
    def log_of(size: int) -> str:
        return f"max_segment_size = {size // _SEGMENTS}\nmax_segment_count = {_SEGMENTS}"

    own_logs = "".join(
        f"[router.custom_segment.'{topics.prefix('+')}bus/+/{kind}']\n{log_of(_OWN_BYTES)}\n"
        for kind in ("state", "measurement", "lines")
    )
    return f"""\
id = 0
[router]
max_connections = {2 * MOST_BUSES}
# This also bounds the retained messages that one subscription brings.
max_outgoing_packet_count = {4 * MOST_BUSES}
{log_of(_OWN_BYTES + bus_count * _SHARED_BYTES_PER_BUS)}
{own_logs}
[v4.1]
name = "mqtt"
listen = "{Broker(host, port).address}"
next_connection_delay_ms = 1
[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {MOST_PAYLOAD_BYTES}
max_inflight_count = 100
dynamic_filters = true
"""


def _allow_a_socket_for_each_agent() -> None:
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        # macOS calls its hard limit infinite, and then refuses more than 10,240.
        wanted = 10240 if most == resource.RLIM_INFINITY else min(most, _MOST_OPEN_FILES)
        if 0 <= allowed < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
