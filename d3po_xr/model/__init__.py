"""The response, the likelihood and the priors, on plain arrays."""
