"""Learning from data: fits, forecasts and their scores."""
