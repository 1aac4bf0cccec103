"""Topics and messages: all that an outside controller must know."""
