"""What a grid does at a given dispatch: power flow, losses and broken limits. It needs SciPy, so no agent loads it."""
