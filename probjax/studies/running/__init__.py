"""Running a study: optimise, verify, audit, and explain."""
