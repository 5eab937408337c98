"""From batches as they come to frames that can be believed."""
