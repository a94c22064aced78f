"""Private: whatever the user passes becomes checked arrays here, once."""
