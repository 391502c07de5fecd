"""One module for each subcommand. Each imports JAX only when it runs."""
