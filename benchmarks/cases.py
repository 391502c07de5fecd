"""The settings that the benchmarks share."""

# The network of every `--quick` run.
TINY = {"width": 16, "rank": 4, "depth": 3, "activation": "tanh", "hyper_width": 8}
