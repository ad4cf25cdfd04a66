"""What a step weighs with: two-body problems, and the weights made from them."""
