"""Forecasts made again at past dates from what was known then, and their scores."""
