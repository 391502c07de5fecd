"""`correct`: a POD of what the network missed, interpolated in time."""
