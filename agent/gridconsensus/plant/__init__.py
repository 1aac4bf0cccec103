"""The plant as a pure state machine: physics, meters, events and phases. It never chooses a dispatch."""
