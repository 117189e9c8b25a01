"""The catalogue. Load a model with `ensemble.load_model(name)`."""
