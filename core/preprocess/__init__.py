"""Preparing captured motion for the fit."""
