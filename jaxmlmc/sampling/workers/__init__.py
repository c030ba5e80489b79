"""Samples on pools and clusters, and from external simulators."""
