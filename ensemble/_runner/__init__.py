"""Floor 2: the runner, which maps a task over a space and labels the result."""
