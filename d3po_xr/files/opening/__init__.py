"""Step 1: from a path to the HDU, table or array that it holds, known by content."""
