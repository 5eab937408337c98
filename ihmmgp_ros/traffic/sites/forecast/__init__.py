"""Forecasts a site's pattern, by k-NN on its history and from its signal cycle."""
