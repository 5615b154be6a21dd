"""The control stages. Each is a pure step: records and the time in, a record out."""
