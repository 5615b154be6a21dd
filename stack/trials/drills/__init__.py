"""Declarative fault drills, run through the real processes or the offline simulation."""
