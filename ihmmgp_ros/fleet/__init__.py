"""One model from many recordings, on many cores. Start reading at fleet.py."""
