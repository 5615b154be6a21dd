"""Flight logs: write and read MCAP, export CSV. `logs.report`, which draws, is imported apart."""

from logs.errors import LogError
from logs.export import export_csv
from logs.reader import Flight, load, repair
from logs.writer import LogWriter

__all__ = ["Flight", "LogError", "LogWriter", "export_csv", "load", "repair"]
