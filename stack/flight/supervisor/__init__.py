"""Preflight, failsafes and the supervisor: pure logic, driven by the time that it is given."""
