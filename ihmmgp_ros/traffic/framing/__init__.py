"""Groups tracked batches into frames of fixed duration."""
