"""What drives the stages: real-time processes, the lock-step simulation and replay."""
