"""The public datasets and tools whose tables need special handling."""
