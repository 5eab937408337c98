"""From track samples to frames, patterns, forecasts and paths."""
