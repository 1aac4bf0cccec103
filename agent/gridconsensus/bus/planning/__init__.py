"""The slow layer above the dispatch: forecasts, and a plan for storage, starts, peaks and deadlines."""
