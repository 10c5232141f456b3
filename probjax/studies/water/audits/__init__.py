"""The stricter assumptions of water studies, one a file."""
