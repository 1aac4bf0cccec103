"""How a runtime shows a grid to whatever observes it."""

from typing import Protocol

from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.machine import Subscriptions
from gridconsensus.protocol.plant_messages import Conditions, EventResult, PhaseEnd, PlantState, PlantStatus
from gridconsensus.protocol.wire import Message

FOR_OBSERVERS: Subscriptions = {
    topics.PLANT_CONDITIONS: Conditions,
    topics.PLANT_STATE: PlantState,
    topics.PLANT_STATUS: PlantStatus,
    topics.PLANT_EVENT: EventResult,
    topics.PLANT_PHASE: PhaseEnd,
    topics.of_bus("+", "report"): Report,
}


class Watcher(Protocol):
    @property
    def subscriptions(self) -> Subscriptions:
        """Topics, where `bus/+/<kind>` stands for every bus. They must not change."""

    def see(self, now: float, topic: str, message: Message) -> None:
        """`now` is the runtime's clock, in seconds: virtual under `simulate`."""
