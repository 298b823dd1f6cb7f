"""How equilibria move, appear and lose their stability as parameters change."""
