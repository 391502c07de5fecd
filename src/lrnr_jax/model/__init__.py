"""`Model`: a network with its units and terms, and the measure of its error."""
