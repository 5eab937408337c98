"""The methods that the product is compared with. Both see a whole recording at once."""
