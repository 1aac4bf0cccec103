"""Lock-step rounds with no clock and no coordinator.

A bus leaves round k once it has every neighbour's values for round k, so neighbours are never more than one round
apart. Each message carries the sender's last two rounds, and the newest is therefore all that a neighbour needs. A bus
with nothing to do stays in its round until a neighbour moves on. Numbers restart from 0 in each epoch of the graph.
"""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.wire import Count, Names

V = TypeVar("V")


class LockstepState(State, Generic[V]):
    epoch: Count | None = None
    """Rounds line up only among buses that agree on this."""
    round: Count = 0
    values: V | None = None
    """For this round."""
    previous: V | None = None
    """For the round before."""
    missing: Names | None = None
    """Neighbours whose values the sender is waiting for. They repeat them."""


class Lockstep(Generic[V]):
    def __init__(self, bus: str) -> None:
        self.epoch: int | None = None
        self.heard: dict[str, LockstepState[V]] = {}
        self.waiting = False
        """It wants to move on, and lacks a neighbour's values."""
        self._bus, self._round = bus, 0
        self._neighbours: tuple[str, ...] = ()
        self._values: V | None = None
        self._previous: V | None = None
        self._missing: tuple[str, ...] = ()
        self._owes_message = False

    def restart(self, epoch: int, neighbours: Iterable[str], values: V) -> None:
        self.epoch, self._neighbours = epoch, tuple(neighbours)
        self.heard = {bus: state for bus, state in self.heard.items() if bus in self._neighbours}
        self._round, self._values, self._previous, self._owes_message = 0, values, None, True

    def hear(self, neighbour: str, state: LockstepState[V]) -> bool:
        """Return whether the message calls for a step."""
        self.heard[neighbour] = state
        if state.epoch != self.epoch:
            return False
        if state.missing and self._bus in state.missing:
            self._owes_message = True
        return self._owes_message or self.waiting or state.round == self._round + 1

    def collect(self, restless: bool) -> list[V] | None:
        """The neighbours' values for this round, in order, if it is time to move on. The caller must then `advance`."""
        found, missing = [], []
        for bus in self._neighbours:
            state, values = self.heard.get(bus), None
            if state is not None and state.epoch == self.epoch:
                if state.round == self._round:
                    values = state.values
                elif state.round == self._round + 1:
                    values, restless = state.previous, True
            if values is None:
                missing.append(bus)
            else:
                found.append(values)
        self._missing = tuple(missing) if restless else ()
        self.waiting = bool(self._missing)
        return found if restless and not missing else None

    def advance(self, values: V) -> None:
        self._round, self._values, self._previous, self._owes_message = self._round + 1, values, self._values, True

    def take_turn_to_speak(self) -> bool:
        owed, self._owes_message = self._owes_message, False
        return owed or self.waiting

    def say(self) -> dict[str, Any]:
        return {
            "epoch": self.epoch,
            "round": self._round,
            "values": self._values,
            "previous": self._previous,
            "missing": self._missing or None,
        }
