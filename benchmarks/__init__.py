"""Measurements of speed, memory and accuracy, one module a question. Not part of the wheel."""
