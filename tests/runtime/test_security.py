"""Passwords, TLS and the access list that `compose --secure` writes, against Mosquitto."""

import asyncio
import os
import re
import ssl
import subprocess
from types import SimpleNamespace
from unittest import mock

import pytest
import trustme

from gridconsensus.errors import InputError
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.packets import Packet
from live import Inbox, optimum_of, out_of_service, wait_for_dispatch
from support import ROOT, cli, require, wait_until


@pytest.fixture
def secured(processes, tmp_path):
    assert cli("compose", "case6ww", "--secure", "--out", tmp_path / "grid").returncode == 0
    authority, secrets = trustme.CA(), tmp_path / "grid/secrets"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    lines = ["allow_anonymous false", f"certfile {tmp_path}/server.pem", f"keyfile {tmp_path}/server.pem"]
    port = processes.mosquitto(
        *lines, f"password_file {secrets}/passwords", f"acl_file {tmp_path}/grid/broker/acl"
    ).port
    return SimpleNamespace(
        port=port,
        ca_file=tmp_path / "ca.pem",
        login=lambda user: (user, (secrets / f"{user}.password").read_text()),
        env=lambda user: {
            "GRIDCONSENSUS_BROKER": f"mqtts://127.0.0.1:{port}",
            "GRIDCONSENSUS_CA_FILE": str(tmp_path / "ca.pem"),
            "GRIDCONSENSUS_USERNAME": user,
            "GRIDCONSENSUS_PASSWORD_FILE": str(secrets / f"{user}.password"),
        },
    )


@pytest.mark.long
def test_a_grid_runs_over_tls_with_one_credential_for_each_bus(secured, processes, tap_on, write):
    running = [processes.gridconsensus("plant", "case6ww", env=secured.env("_plant"))]
    running += [processes.gridconsensus("agent", "case6ww", "--bus", bus, env=secured.env(bus)) for bus in "123456"]
    tap = tap_on(secured.port, login=secured.login("_observer"), ca_file=secured.ca_file)
    wait_for_dispatch(tap, optimum_of(write))
    assert cli("inject", "stop-agent", "--bus", 2, env=secured.env("_operator")).returncode == 0
    wait_for_dispatch(tap, optimum_of(write, out_of_service(2)))
    for process, user in zip(running, ["_plant", *"123456"], strict=True):
        assert secured.login(user)[1] not in process.log.read_text()


def test_each_user_writes_and_reads_only_what_is_its_own(secured, tap_on):
    taps = {
        user: tap_on(secured.port, login=secured.login(user), ca_file=secured.ca_file)
        for user in ("1", "2", "_plant", "_operator", "_observer")
    }
    topics = ["bus/1/state", "bus/1/setpoint", "bus/1/status", "bus/1/measurement", "bus/2/state", "bus/2/setpoint"]
    topics += ["plant/state", "plant/command"]
    for user in ("_observer", "1", "_operator", "_plant"):
        for topic in topics:
            # The broker acknowledges even what it denies, so after this it has dealt with the message.
            taps[user].client.publish(f"grid/main/{topic}", f'"{user}"', qos=1).wait_for_publish(10)
    taps["2"].publish("grid/main/bus/2/status", "end")
    wait_until(lambda: all(tap.on("bus/2/status") for tap in taps.values()))

    def seen_by(user):
        return {(topic.removeprefix("grid/main/"), sender) for topic, sender in taps[user].messages[:-1]}

    public = {("bus/1/state", "1"), ("bus/1/status", "1")}
    assert seen_by("2") == public
    assert seen_by("1") == public | {("bus/1/measurement", "_plant")}
    assert seen_by("_observer") == seen_by("1") | {
        ("bus/1/setpoint", "1"),
        ("plant/state", "_plant"),
        ("plant/command", "_operator"),
    }


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"GRIDCONSENSUS_PASSWORD": "hunter2"}, "Not authorized"),
        ({"GRIDCONSENSUS_CA_FILE": ""}, "certificate verify failed"),
        ({"GRIDCONSENSUS_BROKER": "mqtts://localhost:{port}"}, "mismatch"),
        ({"GRIDCONSENSUS_BROKER": "mqtts://me:hunter2@127.0.0.1:{port}"}, "must not hold credentials"),
    ],
)
def test_a_failed_login_names_its_cause_and_no_password(secured, change, cause):
    env = secured.env("_operator") | {key: value.format(port=secured.port) for key, value in change.items()}
    done = cli("inject", "scale-load", "--factor", 1, env=env)
    assert done.returncode == 2 and cause in done.stderr
    assert "hunter2" not in done.stderr and secured.login("_operator")[1] not in done.stderr


async def test_a_process_that_wakes_takes_all_that_waits_for_it_although_tls_cuts_it_into_records(secured, tap_on):
    plant = tap_on(secured.port, login=secured.login("_plant"), ca_file=secured.ca_file)
    plant.publish("grid/main/plant/state", 0, retain=True)
    with mock.patch.dict(os.environ, secured.env("_observer")):
        access = Access.from_environment([os.environ["GRIDCONSENSUS_BROKER"]])
    async with Inbox(access, keepalive_s=60) as inbox:
        inbox.connection.follow({"grid/main/plant/state"})
        await asyncio.to_thread(wait_until, lambda: inbox.payloads)
        inbox.connection.listen(False)
        for number in range(1, 101):
            plant.publish("grid/main/plant/state", number)
        for _ in range(2):  # by the second answer, the broker has passed on all that came before
            plant.client.publish("grid/main/plant/status", "", qos=1).wait_for_publish(10)
        inbox.connection.listen(True)
        assert list(map(int, inbox.payloads)) == list(range(101))


@pytest.fixture
def certified(processes, tmp_path, monkeypatch):
    """Starts a Mosquitto with the commands and the configuration that the manual gives."""
    manual = (ROOT / "docs/brokers.md").read_text().partition("## Certificates")[2]
    commands, configuration, _ = re.findall(r"```\w*\n(.*?)```", manual, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    for key, name in (("CA", "ca.crt"), ("CERT", "3.crt"), ("KEY", "3.key")):
        monkeypatch.setenv(f"GRIDCONSENSUS_{key}_FILE", name)
    (tmp_path / "broker").symlink_to(ROOT / "broker")
    require("openssl")

    def start(without=""):
        subprocess.run(["sh", "-ec", commands.replace(without, "")], check=True, capture_output=True)
        return f"mqtts://127.0.0.1:{processes.mosquitto(*configuration.splitlines()[1:]).port}"

    return start


def as_strict_as_python_3_13(url):
    access = Access.from_environment([url])
    access.tls.verify_flags |= ssl.VERIFY_X509_STRICT
    return access


async def test_a_client_certificate_logs_a_bus_in_under_its_id(certified):
    async with Inbox(as_strict_as_python_3_13(certified()), keepalive_s=60) as inbox:
        inbox.connection.follow({"grid/main/bus/+/state"})
        await asyncio.to_thread(wait_until, lambda: inbox.connections, describe=lambda: inbox.connection.problem)
        for bus in "43":
            inbox.connection.publish(Packet(f"grid/main/bus/{bus}/state", bus.encode(), False))
        assert await asyncio.to_thread(wait_until, lambda: inbox.payloads) == [b"3"]


async def test_an_authority_without_key_usage_is_refused_with_the_remedy(certified):
    url = certified(without="-addext keyUsage=critical,keyCertSign,cRLSign")
    async with Inbox(as_strict_as_python_3_13(url), keepalive_s=60) as inbox:
        problem = await asyncio.to_thread(wait_until, lambda: inbox.connection.problem)
    assert "does not include key usage extension" in problem and "-addext keyUsage=" in problem


async def test_a_missing_client_certificate_is_named(certified, monkeypatch):
    monkeypatch.delenv("GRIDCONSENSUS_CERT_FILE")
    monkeypatch.delenv("GRIDCONSENSUS_KEY_FILE")
    async with Inbox(Access.from_environment([certified()]), keepalive_s=60) as inbox:
        assert "GRIDCONSENSUS_CERT_FILE" in await asyncio.to_thread(wait_until, lambda: inbox.connection.problem)


@pytest.mark.parametrize(
    ("key", "cause"), [("hub.key", "3.crt and hub.key: not a"), ("locked.key", "encrypted"), ("none", "No such file")]
)
def test_a_key_that_cannot_be_used_is_named(certified, monkeypatch, key, cause):
    url = certified()
    subprocess.run(["openssl", "pkey", "-in", "3.key", "-out", "locked.key", "-aes128", "-passout", "pass:abcd"])
    monkeypatch.setenv("GRIDCONSENSUS_KEY_FILE", key)
    with pytest.raises(InputError, match=cause):
        Access.from_environment([url])
