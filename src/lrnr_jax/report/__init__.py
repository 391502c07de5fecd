"""What a run leaves: metrics, tables and figures."""
