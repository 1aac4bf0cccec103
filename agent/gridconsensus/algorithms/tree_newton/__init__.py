"""tree-newton: the full AC optimum, by an interior-point method whose Newton steps the buses solve along a tree.

Each bus states its own part of the problem (grid/opf/problem.py), from its own units, lines and meters.

    survey ──▶ linearise ──▶ try ──▶ linearise ──▶ … ──▶ settle ──▶ survey ──▶ rest
               └── one Newton step ──┘

    method.py       a bus's part in each of these waves
    root.py         which wave comes next
    outline.py      what a bus knows, as a part of the problem
    search.py       its iterate, while Newton's method runs
    elimination.py  its share in solving the Newton system
    offsets.py      the closed loop: what its meters read beyond the model
"""

from gridconsensus.algorithms.tree_newton.method import TreeNewton

__all__ = ["TreeNewton"]
