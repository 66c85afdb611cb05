"""What happens in a slot. Every way of running calls this package."""
