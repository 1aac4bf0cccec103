"""One bus agent as a pure state machine: neighbours, membership, pacing and setpoint limits."""
