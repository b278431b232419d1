"""The optimizers: `base` owns `step`, and each method has a file for its mathematics."""
