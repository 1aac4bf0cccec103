"""From measurements to what a bus believes: the first two stages of its cycle."""
