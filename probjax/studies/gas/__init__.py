"""Studies with a table `[gas]`."""
