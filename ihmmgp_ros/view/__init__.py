"""Pictures of what was learned: RViz markers, plots and the report."""
