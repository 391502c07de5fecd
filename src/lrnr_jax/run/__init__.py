"""A whole run, from data to folder, with no flags."""
