"""The experiments of the paper, one module per problem. Not part of the wheel."""
