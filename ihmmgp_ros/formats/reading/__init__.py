"""What the readers of tables and of bags share: options, file signatures, and checks of the result."""
