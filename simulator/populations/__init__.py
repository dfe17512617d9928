"""What a galaxy is made of: sources × space, and sums of such populations."""
