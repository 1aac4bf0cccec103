"""Drives machines in real time, over MQTT."""
