"""Collects the data of a whole run for the plots."""
