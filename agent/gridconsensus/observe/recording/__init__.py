"""Recordings: a folder of JSON and tidy CSV files, written while a grid runs."""
