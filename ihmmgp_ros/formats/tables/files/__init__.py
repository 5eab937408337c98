"""Extracts the text of one table from any supported file or archive."""
