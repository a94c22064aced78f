"""The fitted model, its interfaces, and the data types that all rooms share."""
