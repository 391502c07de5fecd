"""`correct`: interpolation of the network's residual."""
