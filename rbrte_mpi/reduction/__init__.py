"""Reduced basis models of any full model that follows `protocol.FullModel`."""
