"""Private: nonlinear maps over one step, and how they are fitted."""
