"""tree-clearing: the offers of offer-consensus, added up along a spanning tree instead of gossiped.

An elected root sends a *call* over the grid with a ladder of prices. The *answers* come back along the tree that the
call has traced, each a sum for a whole subtree: its demand, and its supply at every rung. The root finds the two rungs
that bracket demand, and its next call bears that *verdict*, from which each unit reads its own setpoint. So a message
has a fixed size, a bus keeps only its neighbours' last messages, and a wave costs two messages for each bus.
"""

from gridconsensus.algorithms.tree_clearing.method import TreeClearing

__all__ = ["TreeClearing"]
