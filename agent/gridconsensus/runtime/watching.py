"""How a runtime shows a grid to whatever observes it."""

from typing import Protocol

from gridconsensus.protocol.machine import Subscriptions
from gridconsensus.protocol.wire import Message


class Watcher(Protocol):
    @property
    def subscriptions(self) -> Subscriptions:
        """Topics, where `bus/+/<kind>` stands for every bus. They must not change."""

    def see(self, now: float, topic: str, message: Message) -> None:
        """`now` is the runtime's clock, in seconds: virtual under `simulate`."""
