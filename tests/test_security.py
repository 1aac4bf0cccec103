"""Passwords, TLS and the access list that `compose --secure` writes, against Mosquitto."""

import asyncio
import getpass
import os
from types import SimpleNamespace
from unittest import mock

import pytest
import trustme

from gridconsensus.runtime.access import Access
from live import Inbox, optimum_of, out_of_service, wait_for_dispatch
from support import cli, free_port, is_listening, require, wait_until


@pytest.fixture
def secured(processes, tmp_path, write):
    assert cli("compose", "case6ww", "--secure", "--out", tmp_path / "grid").returncode == 0
    authority, port, secrets = trustme.CA(), free_port(), tmp_path / "grid/secrets"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    lines = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "allow_anonymous false"]
    lines += [f"certfile {tmp_path}/server.pem", f"keyfile {tmp_path}/server.pem", "set_tcp_nodelay true"]
    lines += [f"password_file {secrets}/passwords", f"acl_file {tmp_path}/grid/broker/acl"]
    mosquitto = processes.start(require("mosquitto"), "-c", write("\n".join(lines) + "\n", "m.conf"))
    wait_until(lambda: is_listening(port), describe=mosquitto.log.read_text)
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
