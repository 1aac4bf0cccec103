"""Tells the rows of a profile from events that are news."""

from gridconsensus.protocol.events import Event


def is_scheduled(event: Event | None) -> bool:
    """A change of loads or units at a set time. The plant plays a profile as such events."""
    return event is not None and event.do in ("set-load", "scale-load", "set-unit") and not isinstance(event.at, str)
