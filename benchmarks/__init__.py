"""Measurements behind docs/benchmarks.md. `make benchmark` prints them all."""
