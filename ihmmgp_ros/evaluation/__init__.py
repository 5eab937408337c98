"""Scores predictions against what the tracker reported later, for `evaluate`, the report and the benchmarks.

scoring (a run's frames) -> collector -> cases -> metrics -> comparison
"""
