"""A whole run, from data to output folder, independent of the command line."""
