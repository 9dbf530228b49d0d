"""Finding, judging and placing point sources."""
