"""The entry points that join a model, its data, a method and a result."""
