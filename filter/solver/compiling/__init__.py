"""How kernels are compiled, cached, and run as Python until then. It knows nothing of what they compute."""
