"""Pickles: the format that is written, and the reading of earlier ones."""
