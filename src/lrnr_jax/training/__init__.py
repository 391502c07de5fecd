"""Losses, sampling, optimisers and the loop behind `fit`."""
