"""Dispatch methods, each a pure state machine. The names in `__all__` are what a method of your own needs."""

from gridconsensus.algorithms.base import Algorithm, Step, View
from gridconsensus.grid.fields import Number, Record
from gridconsensus.protocol.bus_messages import State, Table
from gridconsensus.protocol.ledger import Identity, Ledger

__all__ = ["Algorithm", "Identity", "Ledger", "Number", "Record", "State", "Step", "Table", "View"]
