"""The experiments of each paper, run through the code that users run."""
