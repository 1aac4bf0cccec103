"""What only a real site needs of an agent: its day, overrides, a stand-in for the tie, and a memory."""
