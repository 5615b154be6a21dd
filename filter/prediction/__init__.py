"""Looks along the path that a held input gives, so that the state is safe between samples and can still brake."""
