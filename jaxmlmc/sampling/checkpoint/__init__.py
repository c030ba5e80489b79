"""The file that keeps every sample paid for."""
