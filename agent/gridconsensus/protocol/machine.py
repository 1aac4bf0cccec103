"""The shape of a state machine that a runtime can drive. Time is an input; nothing here does I/O."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from gridconsensus.protocol.wire import Message, PeerError

Subscriptions = Mapping[str, type[Message]]


class Publish(NamedTuple):
    topic: str
    message: Message
    retain: bool = False
    payload: bytes | None = None
    """The message's encoding, if it is already known."""


class Machine(Protocol):
    """`now` is in seconds since the machine was made."""

    @property
    def subscriptions(self) -> Subscriptions:
        """Topics and the model of each. It is replaced, never changed in place, and only by `tick`."""

    @property
    def deadline(self) -> float:
        """When `tick` is next due. Any other call may bring it forward."""

    def will(self) -> Publish | None:
        """What the broker should say if this process vanishes."""

    def connect(self, now: float) -> None:
        """A broker has been reached; whatever was sent before may have been lost."""

    def receive(self, now: float, topic: str, message: Message) -> None:
        """Take a message, which must not be changed. Raises PeerError to refuse it."""

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        """Learn that a message could not be decoded or was refused."""

    def tick(self, now: float) -> list[Publish]:
        """Do what is due. Not called while no broker is connected."""


def deliver(machine: Machine, now: float, topic: str, message: Message) -> None:
    try:
        machine.receive(now, topic, message)
    except PeerError as error:
        machine.reject(now, topic, error)
