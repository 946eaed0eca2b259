"""The model language: files, expressions and their checks."""
