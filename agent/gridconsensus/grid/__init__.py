"""The model of a grid. Below it: its `physics`, the `central` optimum, and the `readers` of files."""
