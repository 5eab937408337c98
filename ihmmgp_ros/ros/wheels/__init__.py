"""Builds message packages where pip installed the project, and so colcon has not."""
