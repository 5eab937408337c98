"""Decides which of a frame's tracks are traffic, and notices when traffic stops fitting the lanes."""
