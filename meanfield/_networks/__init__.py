"""Local rules on a graph: their closures, and their exact process."""
