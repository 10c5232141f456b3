"""Events, and ways to estimate their probability."""
