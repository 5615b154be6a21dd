"""The files that users write: missions, labs and their parts."""
