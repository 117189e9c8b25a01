"""Floor 4: figures. Each function takes and returns matplotlib axes."""
