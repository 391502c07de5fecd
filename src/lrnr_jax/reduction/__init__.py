"""Truncation, hypermodes, empirical interpolation, FastLRNR and estimation."""
