"""Which tracks to believe, and how they move. Patterns and paths alike rest on it."""
