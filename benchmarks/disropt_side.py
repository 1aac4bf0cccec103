"""Runs DISROPT's PrimalDecomposition in lock step, in an environment of its own; see versus_disropt.py.

It reads the problem as JSON on standard input, and prints every bus's output in every iteration.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from typing import Any

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import PrimalDecomposition
from disropt.communicators import Communicator
from disropt.functions import QuadraticForm, Variable
from disropt.problems import ConstraintCoupledProblem

vars(np)["asscalar"] = np.ndarray.item  # gone from the oldest NumPy that Python 3.11 can install
problem = json.load(sys.stdin)
buses = problem["buses"]
barrier, board = Barrier(len(buses)), dict[int, Any]()


class Board(Communicator):  # type: ignore[misc]
    def __init__(self, rank: int) -> None:
        self.rank, self.size = rank, len(buses)

    def neighbors_exchange(self, sent: Any, neighbours: list[int], *_: object, **__: object) -> dict[int, Any]:
        board[self.rank] = sent
        barrier.wait(60)
        heard = {other: board[other] for other in neighbours}
        barrier.wait(60)
        return heard


def outputs_of(rank: int) -> list[float]:
    bus, p = buses[rank], Variable(1)
    cost = QuadraticForm(p, np.array([[bus["c2"]]]), np.array([[bus["c1"]]]))
    agent = Agent(bus["neighbours"], bus["neighbours"], Board(rank))
    agent.set_problem(ConstraintCoupledProblem(cost, [p >= bus["p_min_mw"], p <= bus["p_max_mw"]], bus["load_mw"] - p))
    outputs = PrimalDecomposition(agent, np.zeros((1, 1)), enable_log=True).run(
        problem["iterations"], lambda k: problem["step"] / (k + 1) ** problem["decay"], M=problem["penalty"]
    )[0]
    return list(map(float, outputs.ravel()))


with ThreadPoolExecutor(len(buses)) as pool:
    json.dump(list(pool.map(outputs_of, range(len(buses)))), sys.stdout)
