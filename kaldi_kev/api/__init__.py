"""The public classes and functions. They check their arguments, and show only what is promised to stay."""
