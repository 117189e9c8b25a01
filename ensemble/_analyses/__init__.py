"""Floor 3: the analyses."""
