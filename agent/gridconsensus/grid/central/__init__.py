"""The central optimum. It is a yardstick for observers: no agent and no plant uses it."""
