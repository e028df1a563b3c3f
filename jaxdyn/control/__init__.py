"""Objectives, multi-start search and batches."""
