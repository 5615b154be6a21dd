"""The live dashboard and its keys, and plain progress lines where there is no terminal."""

from stack.dashboard.app import show

__all__ = ["show"]
