"""Floor 1: models, parameter spaces, status codes and errors."""
