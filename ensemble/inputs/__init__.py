"""Reads users' files: YAML with line numbers, tables, contact matrices and dated series."""
