"""What a user might pick instead. Each module states its settings, and where they come from."""
