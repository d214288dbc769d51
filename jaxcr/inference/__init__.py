"""From a model's contracts to its draws: the pilot, each method, and the runner."""
