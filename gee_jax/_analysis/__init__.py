"""What is true of a tableau, whatever it claims."""
