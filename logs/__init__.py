"""Flight logs: write and read MCAP, export CSV, draw reports."""

from logs.errors import LogError
from logs.reader import Flight, load, repair
from logs.writer import LogWriter

__all__ = ["Flight", "LogError", "LogWriter", "load", "repair"]
