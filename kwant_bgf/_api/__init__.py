"""The public classes and functions: arguments in, results out."""
