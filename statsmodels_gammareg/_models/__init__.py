"""The public classes and functions, which check arguments, call the lower layers, and label."""
