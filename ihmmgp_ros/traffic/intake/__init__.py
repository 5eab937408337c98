"""Brings batches into one coordinate frame, and checks their stamps and values."""
