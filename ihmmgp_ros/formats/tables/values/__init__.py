"""Parses a table's cells: numbers, ids, classes, times, units and coordinates."""
