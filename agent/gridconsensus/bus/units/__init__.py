"""The bus's own units: what they can deliver, and the commands that get it from them."""
