"""The migrations, one for each revision of the schema."""
