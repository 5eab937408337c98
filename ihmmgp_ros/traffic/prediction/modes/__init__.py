"""What else may happen than the first path, how likely it is, and how far off each path may be."""
