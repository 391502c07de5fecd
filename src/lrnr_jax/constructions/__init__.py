"""LRNRs that solve the wave and advection equations exactly, with no training (§3)."""
