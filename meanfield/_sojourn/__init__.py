"""`sojourn`: the law of a job's time in the system."""
