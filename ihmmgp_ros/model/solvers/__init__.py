"""Ways to work out a pattern's posterior, behind one interface."""
