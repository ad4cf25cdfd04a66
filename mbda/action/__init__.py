"""What a step weighs with: pair actions, and the two-body problems that they come from."""
