"""The bus among its neighbours: who is alive, what is gossiped, and when it may step."""
