"""Reading a study file: checked tables, the shared ones, and older formats."""
