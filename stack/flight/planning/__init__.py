"""Finds the drones' ways round obstacles and each other. docs/planning.md has the method."""
