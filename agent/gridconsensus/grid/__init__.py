"""The model of a grid. Below it: its `physics`, and the `central` optimum."""
