"""A page on which a study's bands follow its controls."""
