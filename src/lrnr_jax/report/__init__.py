"""Figures and the page. This package draws the models and numbers it is given; it scores none."""
