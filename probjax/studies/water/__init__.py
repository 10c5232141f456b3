"""Studies with a table `[water]`."""
