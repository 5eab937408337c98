"""All that is learned of an intersection, beside its filter."""
