"""What judges a flight from its records: the score, the timing and the report."""
