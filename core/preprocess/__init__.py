"""What happens to a take before keys are fitted to it."""
