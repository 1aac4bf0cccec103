"""The scenario's clock, and what runs on it: events, forecasts and stored energy."""
