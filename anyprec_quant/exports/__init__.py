"""One module for each `export --format`. `jobs/export.py` lists them."""
