"""The markers that RViz shows."""
