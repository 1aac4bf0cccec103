"""The AC optimal power flow, for any part of a grid: one bus with its lines for an agent, a whole island for `solve`.

    problem.py   what is minimised, and under which constraints
    program.py   the same as arrays, with derivatives
    flows.py     the power at the ends of lines
    survey.py    the few totals from which all parts take their scales
    iterate.py   a primal-dual interior point, and its Newton system
    steering.py  how long a step to take, and when to stop
    answer.py    an iterate as setpoints and prices

Nothing here solves a linear system or imports SciPy. The parts' Newton systems add up to that of the whole grid.
"""
