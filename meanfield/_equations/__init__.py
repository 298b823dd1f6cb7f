"""A model, to be read: `equations`, and what `print(model)` shows."""
