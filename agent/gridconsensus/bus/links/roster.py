"""Whom a bus talks to when its links are given apart from its lines."""

from typing import NamedTuple, Self

from gridconsensus.bus.config import AgentConfig


class Roster(NamedTuple):
    sources: tuple[str, ...]
    """Those that it hears."""
    listeners: tuple[str, ...]
    """Those that hear it."""
    switching: frozenset[str]
    """Those whose link comes and goes."""

    @classmethod
    def of(cls, config: AgentConfig) -> Self | None:
        """None if it talks along its lines."""
        if config.network.links is None:
            return None
        ways = [(*way, link.every_s) for link in config.network.listed for way in link.ways]
        return cls(
            tuple(sender for sender, receiver, _ in ways if receiver == config.bus),
            tuple(receiver for sender, receiver, _ in ways if sender == config.bus),
            frozenset(sender for sender, receiver, every_s in ways if receiver == config.bus and every_s),
        )
