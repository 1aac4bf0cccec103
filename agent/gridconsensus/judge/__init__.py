"""Judges a grid from readings and reports: balance, phases, warnings and totals. It simulates nothing."""
