"""Private: from any matrix to a certified one."""
