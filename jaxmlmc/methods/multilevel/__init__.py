"""Chains of levels: their bias, their depth, and the methods that walk them."""
