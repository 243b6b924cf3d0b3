"""`--refine` and `--distill`: stages that improve a staged output in place."""
