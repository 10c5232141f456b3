"""The stricter assumptions under which a gas decision is counted again."""
