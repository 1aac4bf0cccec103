"""What to run: a grid, an algorithm, a network and a list of events."""
