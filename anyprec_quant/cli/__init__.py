"""The `anyprec` command: flags in, reports out. The work is in `jobs`."""
