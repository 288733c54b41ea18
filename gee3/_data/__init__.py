"""The user's frames and columns, whatever library made them."""
