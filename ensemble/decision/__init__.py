"""The best plan under uncertainty, and what is worth finding out."""
