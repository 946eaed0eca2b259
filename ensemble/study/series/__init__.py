"""Parameters that follow a table or a schedule from day to day."""
