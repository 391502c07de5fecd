"""Smaller and faster models: truncation, hypermodes and FastLRNR."""
