"""The public classes and functions. Each class wraps an inner one, and shows only what is promised to stay."""
