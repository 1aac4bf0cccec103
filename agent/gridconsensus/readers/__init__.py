"""Turns the files that users have into the model."""
