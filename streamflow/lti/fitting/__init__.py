"""From a window of raw input and output to a model: delay, clock drift, a long FIR, and a small TIB basis."""
