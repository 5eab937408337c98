"""Learns online by how much the k-NN paths err, wherever the vehicles are."""
