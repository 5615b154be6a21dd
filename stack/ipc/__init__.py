"""Shared memory between the processes: records, rings, doorbells and the run that owns them."""
