"""Writes a folder from which Compose runs a grid on one host, or Docker Swarm on several."""
