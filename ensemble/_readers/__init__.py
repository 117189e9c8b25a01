"""Floor 4: readers of data and model files."""
