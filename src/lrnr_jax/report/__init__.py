"""Figures and the page. It draws the models and numbers that it is handed, and scores nothing."""
