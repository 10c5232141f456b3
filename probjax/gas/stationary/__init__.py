"""Flow that does not change in time."""
