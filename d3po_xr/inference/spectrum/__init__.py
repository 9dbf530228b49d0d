"""The spectrum of the diffuse field: its stationary part, and the power that is local."""
