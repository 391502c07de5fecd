"""The experiments of the paper, one module a problem. Not part of the wheel."""
