"""Users' files as people save them: YAML with line numbers, tables, matrices, series."""
