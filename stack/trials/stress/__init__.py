"""`mcbf stress`: random scenes and faults, flown offline in search of a flight that goes wrong."""
