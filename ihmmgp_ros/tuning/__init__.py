"""Chooses length_scale, signal_std and noise_std for a recording."""
