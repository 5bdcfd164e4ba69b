"""Support for compiled kernels: their cache, and explicit vector arithmetic."""
