"""The `ihmmgp` command, one module per subcommand."""
