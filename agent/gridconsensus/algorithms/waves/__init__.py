"""What the tree methods share: a root is elected, its *call* spreads to every bus, and *sums* come back to it."""
