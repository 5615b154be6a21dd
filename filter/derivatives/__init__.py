"""Calling the user's functions and differentiating them, by differences or with JAX."""
