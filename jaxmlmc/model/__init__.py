"""What a user describes: a simulator, its uncertain inputs and its levels."""
