"""What the plots need to know of a whole run."""
