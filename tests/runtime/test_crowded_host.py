"""Hundreds of agents on one host must not starve the broker, and a broker that falls behind is named."""

import psutil
import pytest

import reference
from gridconsensus import Result, load_scenario
from gridconsensus.plant.machine import Plant
from gridconsensus.protocol import topics
from gridconsensus.runtime.processes.priority import Niceness
from support import family_of, wait_until

LINUX_WEIGHTS = {0: 1024, 9: 137, 10: 110, 15: 36, 19: 15}
"""By niceness, from the kernel's sched_prio_to_weight."""


@pytest.mark.parametrize("agents", [0, 2, 30, 118, 300])
def test_the_broker_keeps_a_sixth_of_the_host_when_every_agent_is_busy(agents):
    niceness = Niceness.among(agents)
    assert niceness.plant == niceness.agent - 10 >= 0
    assert agents * LINUX_WEIGHTS[niceness.agent] <= 5 * LINUX_WEIGHTS[0]


@pytest.mark.long
@pytest.mark.alone
def test_300_buses_run_as_300_processes_below_the_plant_and_the_broker(processes):
    process, own = processes.gridconsensus("run", "case300", "--json"), psutil.Process().nice()

    def all_have_given_way():
        family = family_of(process)
        agents = [child for name, child in family.items() if "gridconsensus agent" in name]
        return len(agents) == 300 and {agent.nice() for agent in agents} == {19} and family

    family = wait_until(all_have_given_way, 200, process.log.read_text)
    assert family["gridconsensus plant"].nice() == min(own + 9, 19)
    assert [child.nice() for name, child in family.items() if "mosquitto" in name or "broker" in name] == [own]
    wait_until(lambda: process.poll() is not None, 400, process.log.read_text)
    assert process.returncode == 0, process.log.read_text()
    reference.check_ac(Result.model_validate_json(process.output.read_text()), "case300", 1, True)


def test_the_plant_says_once_for_each_spell_that_the_broker_is_behind(caplog):
    plant = Plant(load_scenario("case6ww").plant_config(), started_ms=1)
    plant.connect(0.0)

    def warnings_after(seconds, is_passed_on):
        for now in seconds:
            for publish in plant.tick(float(now)):
                if publish.topic == topics.PLANT_STATUS and is_passed_on:
                    plant.receive(float(now), publish.topic, publish.message)
        return caplog.text.count("the broker has not passed on the plant's messages of the last 6 s")

    assert warnings_after(range(30), True) == 0
    assert warnings_after(range(30, 35), False) == 0
    assert warnings_after(range(35, 60), False) == 1
    assert warnings_after(range(60, 70), True) == 1
    assert warnings_after(range(70, 80), False) == 2
