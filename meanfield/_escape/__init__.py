"""Rare events: the least action out of a stable state, and the time that it stands for."""
