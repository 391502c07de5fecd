"""The methods that the benchmarks compare the library with."""
