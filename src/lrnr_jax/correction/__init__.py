"""`correct`: interpolation of what the network missed."""
