"""Other packages' data, one module a neighbour."""
