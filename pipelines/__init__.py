"""Scripts that redo the experiments of the papers."""
