"""A few models of one quantity, and control variates."""
