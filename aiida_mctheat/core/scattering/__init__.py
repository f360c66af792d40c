"""Linewidths and the scattering matrix.

A `ScatteringProcess` is a specification. In a `System` it becomes one `Sum` or more, which compute its `Rates`.
"""
