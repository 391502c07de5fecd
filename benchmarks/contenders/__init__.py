"""The methods that `benchmarks.rivals` compares."""
