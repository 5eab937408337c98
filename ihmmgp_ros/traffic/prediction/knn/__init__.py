"""Paths by k-nearest-neighbour regression on the snippets of each place."""
