"""Buses, lines, units, cost curves, network physics, case readers and the central optimum."""
