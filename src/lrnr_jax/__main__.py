"""`python -m lrnr_jax` is the `lrnr` command."""

from lrnr_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
