"""Linear conservation laws: how they are found, and the tangent space that they leave."""
