"""Gas studies through the day: those with a table `[gas.time]`."""
