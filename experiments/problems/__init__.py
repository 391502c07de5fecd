"""The Clawpack set-ups that make the experiments' data; docs/problems.md describes them."""
