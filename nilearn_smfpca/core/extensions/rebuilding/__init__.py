"""Estimates of whole maps: without their noise, and without their holes."""
