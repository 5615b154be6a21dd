"""Fits a lab file's figures to a flight."""
