"""Private: the file format."""
