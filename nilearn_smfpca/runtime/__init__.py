"""Threads, memory and progress, for both estimators."""
