"""Devices as a side: dynamic resource allocation (DRA)."""
