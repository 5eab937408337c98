"""How vehicles drive wherever they are, and how far their analogues deserve to be trusted."""
