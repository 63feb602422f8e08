"""What a solve returns, and how it is saved along the way."""
