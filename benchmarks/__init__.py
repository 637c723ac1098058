"""Benchmarks of botorch_qhsri beside its peers. Start with `python -m benchmarks --help`."""
