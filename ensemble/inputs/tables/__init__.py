"""Reads tables from CSV, xlsx, Parquet and NetCDF files. Start at `table.py`."""
