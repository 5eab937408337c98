"""The default solver: every pattern is a Gaussian over the weights of one shared, growing basis."""
