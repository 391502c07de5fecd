"""What every room needs, and that knows nothing of models or data."""
