"""Private: runs, and their compression block by block."""
