"""What we add to the flow of the paper."""
