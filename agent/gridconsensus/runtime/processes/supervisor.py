"""`run`: a broker, the plant and the agents as real processes. It starts and kills them, and takes no other part."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from gridconsensus.algorithms.registry import find_algorithm, given_class
from gridconsensus.errors import InputError, RunError
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import EventResult, PhaseEnd, PlantStatus
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.mqtt.access import Access, checked_grid_name
from gridconsensus.runtime.mqtt.brokers import available_kind
from gridconsensus.runtime.mqtt.observer import Observer, observe
from gridconsensus.runtime.processes import jobs
from gridconsensus.runtime.processes.nursery import Nursery, open_nursery
from gridconsensus.runtime.processes.priority import Niceness
from gridconsensus.runtime.processes.roles import recall
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario

_RETAINED_WAIT_S = 0.3

log = logging.getLogger("gridconsensus")


@dataclass(frozen=True)
class Launch:
    brokers: Sequence[str] = ()
    """None starts one."""
    grid: str = topics.DEFAULT_GRID
    seed: int = 0
    timeout_s: float | None = None
    workers: int | None = None
    """Processes among which the agents are shared; None for one each."""
    state: Path | None = None
    """A folder for what must outlive a restart."""


class LiveGrid:
    """A grid of processes that is up."""

    observer: Observer

    def __init__(self, scenario: Scenario, launch: Launch, nursery: Nursery, access: Access) -> None:
        self.access, self.nursery = access, nursery
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_EVENT: EventResult,
            topics.PLANT_PHASE: PhaseEnd,
            topics.PLANT_STATUS: PlantStatus,
        }
        self._scenario, self._launch = scenario, launch
        configs = scenario.site_agent_configs() if scenario.no_plant else scenario.agent_configs(launch.seed)
        self._configs = {b: c for b, c in configs.items() if b not in scenario.external.agents}
        self._killable = frozenset(self._configs if launch.workers is None else ())
        self._niceness = Niceness.among(min(len(self._configs), launch.workers or len(self._configs)))
        self._place = {"brokers": list(map(str, access.brokers)), "grid": access.grid}
        self._method = jobs.packed(given) if (given := given_class(scenario.algorithm)) else None
        self._state = launch.state and str(launch.state.absolute())
        self._finished, self._plant_seen = asyncio.Event(), asyncio.Event()

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, PhaseEnd) and message.last:
            self._finished.set()
        elif isinstance(message, PlantStatus) and message.online:
            self._plant_seen.set()
        elif isinstance(message, EventResult) and (event := message.event) and event.bus in self._killable:
            if event.do == "stop-agent":
                self.nursery.kill(f"agent {event.bus}")
            elif event.do == "start-agent":
                self._start_agents(f"agent {event.bus}", [event.bus])

    async def wait(self, hold: bool = False) -> None:
        """Until the scenario's last phase has ended; with `hold`, until cancelled or out of time."""
        ending = asyncio.create_task((asyncio.Event() if hold else self._finished).wait())
        guard = asyncio.create_task(self._guard())
        # The plant keeps the time limit. This one is for a plant that has stopped answering.
        limit_s = self._launch.timeout_s
        if limit_s is not None and not hold:
            limit_s += 2 * self._scenario.timing.startup_s
        try:
            done, _ = await asyncio.wait([ending, guard], timeout=limit_s, return_when=asyncio.FIRST_COMPLETED)
            if guard in done:
                guard.result()
            if not (done or hold):
                raise RunError("the plant has stopped answering")
        finally:
            ending.cancel()
            guard.cancel()

    async def claim_topics(self) -> None:
        """On somebody's broker: refuse a name that is in use, and clear what an earlier run has left."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._plant_seen.wait(), _RETAINED_WAIT_S)
            raise InputError(
                f"a plant or monitor already runs the grid {self.access.grid!r} there; choose another with --grid"
            )
        self.forget_topics()

    def forget_topics(self) -> None:
        for topic in (topics.PLANT_CONDITIONS, topics.PLANT_STATE, topics.PLANT_STATUS):
            self.observer.host.forget(topic)
        for bus in self._configs:
            self.observer.host.forget(topics.of_bus(bus, "status"))
            self.observer.host.forget(topics.of_bus(bus, "report"))
            self.observer.host.forget(topics.of_bus(bus, "plan"))

    def start(self) -> None:
        if self._scenario.no_plant:
            self.nursery.start(
                "monitor", jobs.monitor, scenario=self._scenario.model_dump_json(), state=self._state, **self._place
            )
        else:
            supervision = {"supervised": True, "timeout_s": self._launch.timeout_s, "killable": self._killable}
            plant = self._scenario.plant_config().model_copy(update=supervision).model_dump_json()
            self.nursery.start("plant", jobs.plant, config=plant, niceness=self._niceness.plant, **self._place)
        if not self._method:
            self.nursery.preload(find_algorithm(self._scenario.algorithm).__module__)
        buses = list(self._configs)
        if (workers := self._launch.workers) is None:
            for bus in buses:
                self._start_agents(f"agent {bus}", [bus])
        else:
            for number in range(min(workers, len(buses))):
                self._start_agents(f"worker {number + 1}", buses[number::workers])

    def _start_agents(self, name: str, buses: list[str]) -> None:
        configs = [self._configs[bus].model_dump(mode="json") for bus in buses]
        seed, niceness = self._launch.seed, self._niceness.agent
        self.nursery.start(
            name,
            jobs.agents,
            configs=configs,
            seed=seed,
            niceness=niceness,
            state=self._state,
            method=self._method,
            **self._place,
        )

    async def _guard(self) -> None:
        while True:
            name, status = await self.nursery.next_exit()
            how = f"signal {-status}" if status < 0 else f"status {status}"
            if name in ("plant", "broker"):
                raise RunError(f"the {name} ended with {how}")
            log.warning("%s ended with %s", name, how)


@asynccontextmanager
async def launched(scenario: Scenario, launch: Launch, watchers: Iterable[Watcher] = ()) -> AsyncIterator[LiveGrid]:
    """Bring a grid up, and take all of it down again."""
    checked_grid_name(launch.grid)
    for bus in scenario.grid.buses if launch.state else ():
        recall(launch.state or Path(), bus.id)
    access = Access.from_environment(launch.brokers, launch.grid) if launch.brokers else None
    async with AsyncExitStack() as processes, AsyncExitStack() as watching:
        nursery = await processes.enter_async_context(open_nursery())
        if access is None:
            broker = await nursery.start_broker(available_kind(), len(scenario.grid.buses))
            access = Access.from_environment([str(broker)], launch.grid)
        grid = LiveGrid(scenario, launch, nursery, access)
        if launch.brokers:
            async with observe("run", access, [grid]) as grid.observer:
                await grid.observer.host.wait_until_connected()
                await grid.claim_topics()
        grid.observer = await watching.enter_async_context(observe("run", access, [*watchers, grid]))
        await grid.observer.host.wait_until_connected()
        grid.start()
        try:
            yield grid
        finally:
            if launch.brokers:
                await watching.aclose()
                await processes.aclose()
                async with observe("run", access) as grid.observer:
                    with suppress(InputError):
                        await grid.observer.host.wait_until_connected(1.0)
                        grid.forget_topics()
