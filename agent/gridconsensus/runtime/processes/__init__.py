"""Starts, watches and ends the processes of a grid on one host."""
