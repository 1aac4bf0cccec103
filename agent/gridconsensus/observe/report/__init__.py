"""Figures for a publication, and the HTML report of a recording."""
