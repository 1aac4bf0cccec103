"""Brokers other than a plain Mosquitto: the embedded one, amqtt, WebSocket, and one that refuses subscriptions."""

import asyncio
import re
import signal
import socket
import sys
from contextlib import ExitStack
from random import Random

import psutil
import pytest
import trustme

import reference
from gridconsensus import run
from gridconsensus.errors import InputError
from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.machine import Publish
from gridconsensus.runtime.mqtt.access import Access, Broker
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.mqtt.packets import Packet
from live import Inbox, optimum_of, wait_for_dispatch
from support import COMMAND, cli, free_port, is_listening, missing, require, wait_until

ALL_BUT_STATES = [f"grid/main/bus/+/{kind}" for kind in ("status", "setpoint", "report", "measurement", "lines")]
ALL_BUT_STATES += ["grid/main/plant/#"]


@pytest.mark.parametrize(
    ("url", "whole"),
    [
        ("hub", "mqtt://hub:1883"),
        ("mqtts://[::1]/", "mqtts://[::1]:8883"),
        ("ws://hub", "ws://hub:80/mqtt"),
        ("wss://hub/", "wss://hub:443/"),
        ("wss://hub:8084/a/b", "wss://hub:8084/a/b"),
    ],
)
def test_a_url_is_completed_and_reads_back(url, whole):
    assert str(Broker.parse(url)) == whole and Broker.parse(whole) == Broker.parse(url)


@pytest.mark.parametrize("url", ["http://hub", "mqtt://hub/path", "ws://hub/a b", "ws://", "wss://hub/?token=hunter2"])
def test_a_bad_url_is_refused_without_showing_a_secret(url):
    with pytest.raises(InputError, match="broker URL") as refusal:
        Broker.parse(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "scheme"), [("tcp", "mqtt"), pytest.param("ws", "ws", marks=pytest.mark.long)])
def test_a_grid_runs_on_amqtt(processes, kind, scheme):
    url = f"{scheme}://127.0.0.1:{processes.amqtt(kind).port}"
    reference.check_ac(run("case6ww", broker=url), "case6ww", 1, optimal=True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("readable", "flags", "topic"),
    [
        (ALL_BUT_STATES, [], r"bus \d to grid/main/bus/\d/state"),
        pytest.param(ALL_BUT_STATES, ["--hold", "--workers", 1], r"to grid/main/bus/1/state", marks=pytest.mark.long),
        pytest.param(["grid/main/bus/#"], [], "run to grid/main/plant/", marks=pytest.mark.long),
    ],
)
def test_a_refused_subscription_ends_a_run_and_names_the_topic(processes, readable, flags, topic):
    done = cli("run", "case6ww", *flags, "--broker", processes.amqtt(readable=readable).url)
    assert done.returncode == 2 and done.stdout == ""
    assert done.stderr.count("refused") == 1 and re.search(topic, done.stderr) and "Traceback" not in done.stderr


@pytest.mark.long
def test_a_grid_goes_on_without_the_one_of_two_brokers_that_refuses(processes, broker, tap_on, write):
    refusing = processes.amqtt(readable=ALL_BUT_STATES)
    process = processes.gridconsensus("run", "case6ww", "--hold", "--broker", broker.url, "--broker", refusing.url)
    wait_for_dispatch(tap_on(broker.port), optimum_of(write))
    wait_until(lambda: process.log.read_text().count("going on without that broker") == 6)
    assert process.poll() is None


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_a_websocket_carries_messages_that_outgrow_the_sockets_buffer(processes, tmp_path, monkeypatch, scheme):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "server.pem")
    monkeypatch.setenv("GRIDCONSENSUS_CA_FILE", str(tmp_path / "ca.pem"))
    lines = ["allow_anonymous true", f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"]
    mosquitto = processes.mosquitto(*lines, *[f"certfile {pem}", f"keyfile {pem}"] * (scheme == "wss"))
    sent = [Random(size).randbytes(size) for size in (1, 300_000, 2, 70_000, *range(3, 200))]
    async with Inbox(Access.from_environment([f"{scheme}://127.0.0.1:{port}"]), keepalive_s=60) as inbox:
        inbox.connection.follow({"echo"})
        await asyncio.to_thread(wait_until, lambda: inbox.connections, describe=lambda: inbox.connection.problem)
        inbox.connection._client.paho.socket()._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        mosquitto.send_signal(signal.SIGSTOP)
        for payload in sent:
            inbox.connection.publish(Packet("echo", payload, False))
        mosquitto.send_signal(signal.SIGCONT)
        await asyncio.to_thread(wait_until, lambda: len(inbox.payloads) == len(sent), 20)
    assert inbox.payloads == sent and inbox.connections == 1


def test_the_embedded_broker_sends_every_retained_message(processes, tap_on):
    port = processes.broker("--embedded").port
    sender = tap_on(port)
    for bus in range(3000):
        sender.client.publish(f"grid/main/bus/{bus}/status", str(bus), retain=True)
    wait_until(lambda: len(sender.latest) == 3000)
    late = tap_on(port, "grid/main/bus/+/status")
    wait_until(lambda: len(late.latest) == 3000, 20, lambda: len(late.latest))


def test_the_embedded_broker_does_not_keep_what_it_has_passed_on(processes, tap_on):
    broker = processes.broker("--embedded")
    tap, sizes = tap_on(broker.port), []
    for _ in range(2):
        for _ in range(40):
            for _ in range(10):
                tap.publish("grid/main/plant/state", b"x" * 100_000)
            wait_until(lambda: len(tap.messages) == 10)
            tap.messages.clear()
        sizes.append(psutil.Process(broker.pid).memory_info().rss)
    assert sizes[1] - sizes[0] < 10e6  # of 40 MB more


@pytest.mark.long
def test_agents_that_share_a_connection_link_around_adjacent_dead_ones(processes, write):
    """The embedded broker does not repeat a retained status when a second agent of the process asks for it."""
    stops = "".join(f'{{ do = "stop-agent", bus = {bus} }}, ' for bus in (5, 9, 4))
    source = write(f'case = "case9"\nevents = [{stops}{{ do = "trip-unit", unit = 3 }}]')
    result = run(source, workers=2, broker=processes.broker("--embedded").url)
    assert result.status == "converged" and result.cost == pytest.approx(
        6536.44, rel=3e-5
    )  # split, it is 6537.05 or more


@pytest.mark.parametrize("flags", [[], ["--embedded"]], ids=["default", "embedded"])
def test_a_broker_listens_on_ipv6_and_raises_its_limit_on_open_files(processes, flags):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        missing("IPv6 on loopback")
    port, limited = free_port(), ["sh", "-c", 'ulimit -Sn 64 && exec "$@"', "sh"]
    broker = processes.start(*limited, *COMMAND, "broker", "--host", "::1", "--port", port, *flags)
    wait_until(lambda: is_listening(port, "::1"), describe=broker.log.read_text)
    with ExitStack() as clients:
        for number in range(100):
            client = clients.enter_context(socket.create_connection(("::1", port), 20))
            client.sendall(b"\x10\x0f\x00\x04MQTT\x04\x02\x00\x3c\x00\x03%03d" % number)
            assert client.recv(4) == b"\x20\x02\x00\x00"
    broker.terminate()
    broker.wait(10)


async def test_a_bug_in_a_delayed_delivery_ends_the_host(broker):
    class Buggy:
        subscriptions, deadline = {"bus/a/state": State}, 0.0
        will = connect = staticmethod(lambda *_: None)

        def tick(self, now):
            self.deadline = now + 0.05
            return [Publish("bus/a/state", State(algorithm="buggy", stamp=(1, 1)))]

        def receive(self, now, topic, message):
            raise ZeroDivisionError

    host = Host("buggy", [Buggy()], Access.from_environment([broker.url], "main"), network=Network(delay_s=0.01))
    with pytest.raises(ZeroDivisionError):
        await asyncio.wait_for(host.run(), 30)


def test_where_there_is_no_dev_fd_mosquitto_gets_a_file(processes):
    require("mosquitto")
    as_on_windows = "import pathlib; pathlib.Path.is_dir = lambda _: False; import gridconsensus.__main__"
    port = free_port()
    broker = processes.start(sys.executable, "-c", as_on_windows, "broker", "--port", port)
    wait_until(lambda: is_listening(port), describe=broker.log.read_text)
    (mosquitto,) = psutil.Process(broker.pid).children()
    assert mosquitto.cmdline()[-1].endswith("mosquitto.conf")
