"""Drives the machines: over MQTT, in virtual time, as processes and as containers."""
