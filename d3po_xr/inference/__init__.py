"""Energies, minimisers, source moves, spectrum and covariance, for any grid."""
