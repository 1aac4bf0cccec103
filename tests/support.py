"""Real parts for tests: the command line, processes, brokers and a client that shares no code with the product."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import paho.mqtt.client as paho
import psutil
import pytest

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "gridconsensus"]


def missing(what):
    """Skip for want of a system program, except in CI, where everything must run."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


def require(program):
    return shutil.which(program) or missing(program)


def cli(*arguments, timeout=300, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)


def cli_json(*arguments, status=0, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def wait_until(condition, timeout=60, describe=lambda: ""):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {describe()}"
        time.sleep(0.02)
    return value


def family_of(process):
    """A run's descendants, by the names that `ps` shows."""
    found = {}
    for child in psutil.Process(process.pid).children(recursive=True):
        try:
            found[" ".join(child.cmdline()).strip() or str(child.pid)] = child
        except psutil.NoSuchProcess:
            continue
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port, host="127.0.0.1"):
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False


def outputs(result):
    return [unit.p_mw for unit in result.units]


class Processes:
    """Starts processes that log to files, and ends them and their descendants."""

    def __init__(self, folder):
        self._folder, self._started = folder, []

    def start(self, *command, env=None):
        log, output = (self._folder / f"process-{len(self._started)}.{kind}" for kind in ("log", "out"))
        with log.open("w") as errors, output.open("w") as out:
            process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=errors, env=os.environ | (env or {}))
        process.log, process.output = log, output
        self._started.append(process)
        return process

    def gridconsensus(self, *arguments, env=None):
        return self.start(*COMMAND, *arguments, env=env)

    def broker(self, *flags, port=None):
        port = port or free_port()
        return self._listening(self.gridconsensus("broker", "--port", port, *flags), port)

    def mosquitto(self, *lines):
        """On a free port, with these lines after its listener's."""
        port, config = free_port(), self._folder / f"mosquitto-{len(self._started)}.conf"
        start = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {port} 127.0.0.1"]
        config.write_text("\n".join([*start, *lines, ""]))
        return self._listening(self.start(require("mosquitto"), "-c", config), port)

    def amqtt(self, kind="tcp", readable=("#",)):
        """A broker that answers a subscription beyond `readable` with a refusal."""
        port, config = free_port(), self._folder / f"amqtt-{len(self._started)}.yaml"
        plugins = {
            "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True},
            "amqtt.plugins.topic_checking.TopicAccessControlListPlugin": {"acl": {"anonymous": readable}},
        }
        listener = {"type": kind, "bind": f"127.0.0.1:{port}"}
        config.write_text(json.dumps({"listeners": {"default": listener}, "plugins": plugins}))
        return self._listening(self.start(sys.executable, "-m", "amqtt.scripts.broker_script", "-c", config), port)

    def _listening(self, broker, port):
        broker.port, broker.url = port, f"mqtt://127.0.0.1:{port}"
        wait_until(lambda: is_listening(port), describe=broker.log.read_text)
        return broker

    def close(self):
        for process in reversed(self._started):
            family = []
            if process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    family = psutil.Process(process.pid).children(recursive=True)
            for member in [process, *family]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()


class Tap:
    """Keeps every message on a broker, as (topic, payload) with the payload parsed where it is JSON."""

    def __init__(self, port, topic="grid/#", login=None, ca_file=None):
        self.messages, self.latest = [], {}
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            self.client.username_pw_set(*login)
        if ca_file:
            self.client.tls_set(str(ca_file))
        self.client.on_connect = lambda client, *_: client.subscribe(topic)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._keep
        self.client.reconnect_delay_set(1, 1)
        self.client.connect_async("127.0.0.1", port)
        self.client.loop_start()
        if not subscribed.wait(60):
            self.close()
            pytest.fail(f"cannot subscribe on port {port}")

    def _keep(self, _client, _data, message):
        try:
            payload = json.loads(message.payload)
        except (ValueError, RecursionError):
            payload = message.payload
        self.latest[message.topic] = payload
        self.messages.append((message.topic, payload))

    def publish(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes) else json.dumps(payload)
        self.client.publish(topic, data, retain=retain).wait_for_publish(10)

    def on(self, suffix):
        return [payload for topic, payload in list(self.messages) if topic.endswith(suffix)]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
