"""One bus agent as a pure state machine. `cycle.py` shows one pass, and `agent.py` when it runs."""
