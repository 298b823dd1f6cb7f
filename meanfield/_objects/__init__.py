"""`objects`: a population from the rules of one of its members."""
