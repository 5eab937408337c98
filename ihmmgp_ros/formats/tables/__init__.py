"""Tables of tracks: from bytes to text, to columns, to samples."""
