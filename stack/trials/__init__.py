"""What tests the stack: drills, regression suites and benchmarks."""
