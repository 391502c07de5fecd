"""Statistics over a family's uncertain parameters, and the choice of the next runs."""
