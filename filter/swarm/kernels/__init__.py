"""The swarm's barriers, compiled: they write one tick's problem straight into the solver's workspace."""
