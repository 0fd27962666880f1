"""Probing a result on the user's own data: sensitivity analyses, controls and quiet windows."""
