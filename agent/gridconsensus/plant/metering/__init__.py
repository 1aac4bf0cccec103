"""What the plant's meters and its model tell each bus."""
