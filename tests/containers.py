"""Drives Compose and Swarm on a real Docker engine, and clears up after them."""

import json
import os
import re
import secrets
import shutil
import subprocess
import threading
from contextlib import contextmanager, suppress

import yaml

from support import free_port, missing, wait_until


def call(*command, progress=False, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return (done.stdout + done.stderr * progress).strip()


def docker(*arguments, **options):
    return call("docker", *arguments, **options)


def require_engine():
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True, timeout=60).returncode:
        missing("a Docker engine")


def compose_program(version):
    """Compose 1, or for 2 any later one: a plug-in of `docker`, or any `docker-compose` on PATH."""
    alone = filter(None, (shutil.which("docker-compose", path=folder) for folder in os.get_exec_path()))
    for program in (["docker", "compose"], *([path] for path in alone)):
        said = subprocess.run([*program, "version", "--short"], capture_output=True, text=True).stdout
        if (major := re.match(r"v?(\d+)\.", said)) and min(int(major[1]), 2) == version:
            return program
    missing(f"Compose {version}")


class Project:
    def __init__(self, folder, version):
        self._program, self._folder, self._name = compose_program(version), folder, f"test{secrets.token_hex(4)}"
        self.port, self.dashboard_port, self.network = free_port(), free_port(), f"{self._name}_default"
        ports = {"GRIDCONSENSUS_MQTT_PORT": str(self.port), "GRIDCONSENSUS_DASHBOARD_PORT": str(self.dashboard_port)}
        self._env = os.environ | ports
        self.ours = ("--filter", f"label=com.docker.compose.project={self._name}")

    def __call__(self, *arguments, **options):
        return call(*self._program, "-p", self._name, *arguments, cwd=self._folder, env=self._env, **options)

    def running(self):
        return docker("ps", *self.ours, "--format", '{{.Label "com.docker.compose.service"}}').split()


@contextmanager
def project(folder, version):
    require_engine()
    compose = Project(folder, version)
    try:
        yield compose
    finally:
        print(compose("logs", "--tail", "15"))  # pytest shows it if the test has failed
        if ids := docker("ps", "-aq", *compose.ours).split():
            docker("rm", "-f", *ids)
        compose("down", "--volumes")


class Stack:
    """It publishes no port, so the plant's state is followed from inside the broker's container."""

    def __init__(self, folder):
        self.name, self.latest, self._folder = f"test{secrets.token_hex(4)}", {}, folder

    def deploy(self):
        docker("stack", "deploy", "--resolve-image", "never", "-c", "stack.yml", self.name, cwd=self._folder)

    def containers(self):
        ours = f"label=com.docker.stack.namespace={self.name}"
        lines = docker("ps", "--filter", ours, "--format", '{{.Label "com.docker.swarm.service.name"}} {{.ID}}')
        return dict(line.removeprefix(f"{self.name}_").split() for line in lines.splitlines())

    @contextmanager
    def followed(self):
        broker = wait_until(lambda: self.containers().get("broker"))
        login = ("-u", "_observer", "-P", (self._folder / "secrets/_observer.password").read_text())
        again = ("sh", "-c", 'until "$@"; do sleep 0.2; done', "sh")
        command = ("docker", "exec", broker, *again, "mosquitto_sub", *login, "-t", "grid/main/plant/state")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as reader:
            (thread := threading.Thread(target=self._follow, args=[reader.stdout])).start()
            try:
                yield
            finally:
                reader.kill()
                thread.join()

    def _follow(self, lines):
        for line in lines:
            with suppress(ValueError):
                self.latest["grid/main/plant/state"] = json.loads(line)


@contextmanager
def stack(folder):
    if docker("info", "-f", "{{.Swarm.LocalNodeState}}") != "inactive":
        missing("a Docker engine that is in no swarm")
    image = yaml.safe_load((folder / "stack.yml").read_text())["services"]["plant"]["image"]
    docker("build", "-t", image, ".", cwd=folder)
    docker("swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1")
    grid = Stack(folder)
    try:
        grid.deploy()
        with grid.followed():
            yield grid
    finally:
        print(subprocess.run(["docker", "stack", "ps", "--no-trunc", grid.name], capture_output=True, text=True).stdout)
        docker("swarm", "leave", "--force")
