"""Helpers for the papers' case studies."""

import json

import pytest

from gridconsensus.protocol.bus_messages import Report, Setpoint, State
from gridconsensus.protocol.wire import encode
from support import outputs


def assert_reaches(phase, cost, outputs_mw=None):
    """Within 0.01% on cost and 0.05 MW on outputs."""
    assert phase.status == "converged"
    assert phase.cost == pytest.approx(cost, rel=1e-4)
    if outputs_mw is not None:
        assert outputs(phase) == pytest.approx(outputs_mw, abs=0.05)


def assert_reaches_the_optimum(phase):
    assert_reaches(phase, phase.optimum_cost, outputs(phase.optimum))


class Wire:
    """A watcher that keeps each bus's state messages, as JSON, and latest report, and each unit's setpoints."""

    def __init__(self):
        self.subscriptions = {"bus/+/state": State, "bus/+/setpoint": Setpoint, "bus/+/report": Report}
        self.states, self.setpoints, self.reports = {}, {}, {}

    def see(self, now, topic, message):
        if isinstance(message, State):
            self.states.setdefault(topic.split("/")[1], []).append(json.loads(encode(message)))
        elif isinstance(message, Report):
            self.reports[topic.split("/")[1]] = message
        else:
            for unit, p_mw in message.p_mw.items():
                self.setpoints.setdefault(unit, []).append(p_mw)
