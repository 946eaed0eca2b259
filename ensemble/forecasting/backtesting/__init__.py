"""Backtests: forecasts made again at past dates from what was known then, and their scores.

A round is one such date, as at a forecast hub. Start at `backtest.py`.
"""
