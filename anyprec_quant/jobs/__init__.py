"""One function for each command, and the parts that they run on."""
