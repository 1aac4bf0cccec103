"""Dispatch methods, each a pure state machine. The names in `__all__` are what a method of your own needs."""

from gridconsensus.algorithms.base import Algorithm, Step, View
from gridconsensus.protocol.bus_messages import State

__all__ = ["Algorithm", "State", "Step", "View"]
