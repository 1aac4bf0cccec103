"""The agents and the plant in seeded virtual time, around a model of a broker with wills and retained messages."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import Any

from gridconsensus.algorithms.registry import is_built_in
from gridconsensus.bus.agent import BusAgent
from gridconsensus.bus.config import AgentConfig
from gridconsensus.judge.effort import Counts
from gridconsensus.plant.config import External
from gridconsensus.plant.machine import Plant
from gridconsensus.protocol import topics
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Channels
from gridconsensus.protocol.machine import Machine, Publish, Subscriptions, deliver
from gridconsensus.protocol.plant_messages import EventResult, PhaseEnd
from gridconsensus.protocol.wire import Message, PeerError, decode, encode
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario
from gridconsensus.site.monitor import Monitor

PLANT = "/plant"
"""The name of the plant, or of a site's monitor, among the nodes; no bus id looks like it."""
UNIX_S_AT_START = 1_700_000_000
_LATENCY_S = (2e-4, 8e-4)


@dataclass(slots=True, eq=False)
class _Node:
    name: str
    machine: Machine
    born: float
    latency_s: float
    connected: bool = False
    cut_off: bool = False
    """By `disconnect`, which outlasts a restart of the broker."""
    subscriptions: Subscriptions = field(default_factory=dict)
    alarms: list[float] = field(default_factory=lambda: [math.inf])
    """The times at which the queue will wake it, the earliest last."""
    backlog: list[tuple[str, Message]] | None = None
    """What has arrived while it is paused."""


class VirtualGrid:
    """A whole grid that can be run, and broken, step by step."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        timeout_s: float | None = None,
        watchers: Iterable[Watcher] = (),
        killable: bool = True,
        wire: bool = False,
        equipment: Mapping[str, Machine] | None = None,
    ) -> None:
        """With `wire`, every message is encoded and validated as under `run`. That costs time, so tests ask for it.

        `equipment` has a machine for each bus that meters itself. The plant plays all others.
        """
        # Reports cost no bandwidth here, so none is held back.
        timing = scenario.timing.model_copy(update={"report_s": 0.0})
        scenario = scenario.model_copy(
            update={"timing": timing, "external": External(equipment=tuple(equipment or ()))}
        )
        self.now = 0.0
        self.phases: list[PhaseEnd] = []
        self.invalid: list[str] = []
        """What was wrong with each message that failed validation."""
        self.configs = scenario.site_agent_configs() if scenario.no_plant else scenario.agent_configs(seed)
        self._scenario = scenario
        self._memories: dict[str, Any] = {}
        """What the killed have left in their state folders. Only a site has those."""
        self._wire = wire or not is_built_in(scenario.algorithm)
        self._plant_config = scenario.plant_config().model_copy(
            update={"supervised": True, "timeout_s": timeout_s, "seed": seed}
            | {"killable": frozenset(self.configs if killable else ())}
        )
        self._random = Random(seed)
        self._channels = None if scenario.network.is_perfect else Channels(scenario.network, self._random)
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._nodes: dict[str, _Node] = {}
        self._subscribers: dict[str, list[_Node]] = defaultdict(list)
        self._retained: dict[str, Message] = {}
        self._watchers: dict[str, list[Watcher]] = defaultdict(list)
        self._broker_is_up = True
        for watcher in watchers:
            for topic in watcher.subscriptions:
                self._watchers[topic].append(watcher)
        self._is_traced = any(topic.endswith("/report") for topic in self._watchers)
        self.start(PLANT)
        self._plant_config = self._plant_config.model_copy(update={"supervised": False})
        for bus in self.configs:
            self.start(bus)
        for bus, machine in (equipment or {}).items():
            self.attach(f"/equipment/{bus}", machine)

    @property
    def plant(self) -> Plant:
        plant = self._nodes[PLANT].machine
        assert isinstance(plant, Plant)
        return plant

    def agent(self, bus: str) -> BusAgent:
        agent = self._nodes[bus].machine
        assert isinstance(agent, BusAgent)
        return agent

    def play(self) -> None:
        """Run the scenario to its end."""
        self._run(math.inf, lambda: bool(self.phases) and self.phases[-1].last)

    def advance(self, seconds: float) -> None:
        until = self.now + seconds
        self._run(until, lambda: False)
        self.now = until

    def settle(self, limit_s: float = 600.0) -> PhaseEnd:
        """Run until the next phase ends."""
        known = len(self.phases)
        self._run(self.now + limit_s, lambda: len(self.phases) > known)
        if len(self.phases) == known:
            raise TimeoutError(f"no phase ended within {limit_s:g} s of virtual time")
        return self.phases[-1]

    def run_until_at_rest(self, limit_s: float = 600.0) -> None:
        """Run until no setpoint has moved for a whole failure timeout, whether or not a phase is open."""
        until, before = self.now + limit_s, None
        while before is not self.plant.totals:
            if self.now > until:
                raise TimeoutError(f"still moving after {limit_s:g} s of virtual time")
            before = self.plant.totals
            self.advance(self._plant_config.timing.timeout_s + self._plant_config.timing.heartbeat_s)

    def inject(self, event: Event) -> None:
        self._route(Publish(topics.PLANT_COMMAND, event))

    def send_raw(self, topic: str, payload: bytes) -> None:
        """Publish any bytes, as a broken or hostile client could."""
        for node in [*self._subscribers[topic], *self._subscribers[topics.wildcard_for(topic)]]:
            model = node.subscriptions.get(topic) or node.subscriptions[topics.wildcard_for(topic)]
            try:
                self._deliver(node, topic, decode(model, payload))
            except PeerError as error:
                node.machine.reject(self.now - node.born, topic, error)

    def add(self, config: AgentConfig) -> None:
        self.configs[config.bus] = config.model_copy(update={"timing": self._plant_config.timing})
        self.start(config.bus)

    def start(self, name: str, config: AgentConfig | None = None) -> None:
        """Start the plant or a bus's agent, unless it is running. With `config`, any agent under any name."""
        if name in self._nodes:
            return
        clock_ms = 1000 * UNIX_S_AT_START + int(1000 * self.now)
        machine: Machine
        if name == PLANT and self._scenario.no_plant:
            machine = Monitor(self._scenario, clock_ms, self._memories.get(name))
        elif name == PLANT:
            machine = Plant(self._plant_config, clock_ms, self._count_effort)
        else:
            machine = BusAgent(
                config or self.configs[name], clock_ms, self._random.getrandbits(30), memory=self._memories.get(name)
            )
            machine.reports_every_round = self._is_traced
        self.attach(name, machine)

    def attach(self, name: str, machine: Machine) -> None:
        self._nodes[name] = _Node(name, machine, self.now, self._random.uniform(*_LATENCY_S))
        self.reconnect(name)

    def kill(self, name: str) -> None:
        if name in self._nodes:
            self.disconnect(name)
            if isinstance(machine := self._nodes.pop(name).machine, BusAgent | Monitor) and self._scenario.no_plant:
                self._memories[name] = type(machine.memory).model_validate_json(machine.memory.model_dump_json())

    def disconnect(self, name: str) -> None:
        if node := self._nodes.get(name):
            node.cut_off = True
            self._hang_up(node)

    def reconnect(self, name: str) -> None:
        if node := self._nodes.get(name):
            node.cut_off = False
            self._connect(name)

    def pause(self, name: str) -> None:
        if node := self._nodes.get(name):
            node.backlog = node.backlog or []

    def resume(self, name: str) -> None:
        if (node := self._nodes.get(name)) is None:
            return
        backlog, node.backlog = node.backlog or [], None
        for topic, message in backlog:
            self._deliver(node, topic, message)
        self._wake(node)

    def stop_broker(self) -> None:
        self._broker_is_up = False
        self._retained.clear()
        for node in self._nodes.values():
            self._hang_up(node)

    def start_broker(self) -> None:
        self._broker_is_up = True
        for name in self._nodes:
            self._at(self.now + self._random.uniform(0, 0.5), partial(self._connect, name))

    def _count_effort(self) -> dict[str, Counts]:
        machines = (node.machine for node in self._nodes.values())
        return {each.config.bus: each.effort for each in machines if type(each) is BusAgent}

    def _connect(self, name: str) -> None:
        if (node := self._nodes.get(name)) and self._broker_is_up and not (node.connected or node.cut_off):
            node.connected = True
            node.machine.connect(self.now - node.born)
            self._resubscribe(node, node.machine.subscriptions)
            self._wake(node)

    def _hang_up(self, node: _Node) -> None:
        if node.connected and self._broker_is_up and (will := node.machine.will()):
            self._at(self.now + node.latency_s, partial(self._route, will))
        node.connected = False
        self._resubscribe(node, {})

    def _run(self, until: float, done: Callable[[], bool]) -> None:
        queue = self._queue
        while queue and queue[0][0] <= until and not done():
            self.now, _, action = heappop(queue)
            action()

    def _at(self, time: float, action: Callable[[], None]) -> None:
        heappush(self._queue, (time, next(self._order), action))

    def _wake(self, node: _Node) -> None:
        # A little late, as real timers are; rounding then cannot leave a deadline just out of reach.
        due = node.born + node.machine.deadline
        due = (due if due > self.now else self.now) + 1e-7
        if due < node.alarms[-1]:
            node.alarms.append(due)
            self._at(due, partial(self._tick, node))

    def _tick(self, node: _Node) -> None:
        node.alarms.pop()
        if not node.connected or node.backlog is not None:
            return
        machine, now = node.machine, self.now - node.born
        if now >= machine.deadline:
            outbox = machine.tick(now)
            if machine.subscriptions is not node.subscriptions:
                self._resubscribe(node, machine.subscriptions)
            if outbox:
                self._at(self.now + node.latency_s, partial(self._route, *outbox))
        self._wake(node)

    def _resubscribe(self, node: _Node, wanted: Subscriptions) -> None:
        before, node.subscriptions = node.subscriptions, wanted
        for topic in before:
            if topic not in wanted:
                self._subscribers[topic].remove(node)
        for topic in wanted:
            if topic not in before:
                self._subscribers[topic].append(node)
                matches = (
                    [name for name in self._retained if topics.wildcard_for(name) == topic] if "+" in topic else [topic]
                )
                for name in matches:
                    if name in self._retained:
                        self._at(self.now, partial(self._deliver, node, name, self._retained[name]))

    def _route(self, *outbox: Publish) -> None:
        for topic, message, retain, payload in outbox if self._broker_is_up else ():
            if self._wire:
                sent = payload or encode(message)
                try:
                    message = decode(type(message), sent)
                except PeerError as error:
                    self.invalid.append(f"{topic}: {error}")
                    self.send_raw(topic, sent)
                    continue
            if retain:
                self._retained[topic] = message
            wildcard = topics.wildcard_for(topic)
            channels = self._channels if wildcard == "bus/+/state" else None
            for name in (topic, wildcard) if wildcard != topic else (topic,):
                for node in self._subscribers.get(name, ()):
                    if not channels:
                        self._deliver(node, topic, message)
                        continue
                    for delay_s in channels.delays(topics.bus_of(topic), node.name, self.now):
                        self._at(self.now + delay_s, partial(self._deliver, node, topic, message))
                for watcher in self._watchers.get(name, ()):
                    watcher.see(self.now, topic, message)
            if wildcard == topic:
                self._supervise(message)

    def _deliver(self, node: _Node, topic: str, message: Message) -> None:
        if not node.connected:
            return
        if node.backlog is not None:
            node.backlog.append((topic, message))
            return
        model = node.subscriptions.get(topic)
        if model is not None and type(message) is not model:  # from a peer with another algorithm
            try:
                message = decode(model, encode(message))
            except PeerError as error:
                node.machine.reject(self.now - node.born, topic, error)
                return
        deliver(node.machine, self.now - node.born, topic, message)
        self._wake(node)

    def _supervise(self, message: Message) -> None:
        if isinstance(message, PhaseEnd):
            self.phases.append(message)
        elif isinstance(message, EventResult) and (event := message.event) and event.bus in self._plant_config.killable:
            if event.do == "stop-agent":
                self.kill(event.bus)
            elif event.do == "start-agent":
                self.start(event.bus)
