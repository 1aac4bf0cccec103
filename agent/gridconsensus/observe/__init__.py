"""Watches a grid: results, recordings, reports and the dashboard."""
