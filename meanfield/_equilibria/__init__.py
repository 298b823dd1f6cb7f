"""Roots of the drift, their stability and their derivatives."""
