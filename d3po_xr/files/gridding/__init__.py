"""Step 4: maps brought to the pixels and bands of the counts."""
