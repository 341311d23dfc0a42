"""What a fit observes: containers for users, input checks, and the traced forms."""
