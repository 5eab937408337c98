"""Shared by `fit`, `evaluate` and `tune`: finding recordings, running each, and workers."""
