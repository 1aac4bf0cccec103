"""Writes a folder from which `docker-compose up` runs a grid, one container for each bus."""
