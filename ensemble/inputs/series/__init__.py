"""Reads dated series of counts from surveillance tables. Start at `reading.py`."""
