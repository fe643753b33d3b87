"""One file for each method. See `_base.py` for what the driver asks of a solver."""
