"""What the processes say to each other, and the shared memory that carries it."""
