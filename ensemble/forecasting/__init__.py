"""What follows a fit: forecast files for hubs, their scores, and backtests."""
