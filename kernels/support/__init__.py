"""What every kernel is compiled with."""
