"""Linear systems: dense, sparse plus low rank, or given by products, in NumPy and in JAX."""
