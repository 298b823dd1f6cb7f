"""What a model is: parameters, drift and geometry."""
