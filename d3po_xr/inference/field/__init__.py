"""The diffuse field and the source fluxes, fitted with the priors held still."""
