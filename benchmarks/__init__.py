"""Measurements of speed, memory and accuracy, one module per question. Not part of the wheel."""
