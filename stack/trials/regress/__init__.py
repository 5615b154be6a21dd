"""Regression suites: missions and drills flown offline over seeds, against limits and a baseline."""
