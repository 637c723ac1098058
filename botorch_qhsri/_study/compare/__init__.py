"""Methods side by side in closed loops: `qhsri compare`, and the core of the benchmarks."""
