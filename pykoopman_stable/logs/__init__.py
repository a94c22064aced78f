"""Private: what a raw log needs before a fit, such as filling its holes."""
