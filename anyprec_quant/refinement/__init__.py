"""`--refine` and `--distill`: stages that improve a staged checkpoint in place."""
