"""What a study gives, as records, tables and files."""
