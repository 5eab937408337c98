"""What vehicles did at every place, and the search among it."""
