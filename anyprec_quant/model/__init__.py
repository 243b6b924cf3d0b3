"""Code that needs torch and transformers: calibration, refinement and the runtime."""
