"""What generates the kernels that are written in LLVM's IR: a builder, targets and programs."""
