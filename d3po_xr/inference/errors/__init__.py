"""The posterior round a fit: errors, draws and the catalogue."""
