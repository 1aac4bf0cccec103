"""What stands in for the plant on a real site: a monitor that judges it, and feeds of prices and forecasts."""
