"""Writes results atomically."""
