"""Eigenvalues, and what their signs say."""
