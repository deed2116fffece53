"""Keeps a take within its metrics: a joint solve for a rig, and narrower bands for what that leaves."""
