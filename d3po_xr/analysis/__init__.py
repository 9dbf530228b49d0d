"""What can be asked of an observation or a result, beyond the fit itself."""
