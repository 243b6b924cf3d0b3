"""Helpers of the scripts. Nothing here is run by itself."""
