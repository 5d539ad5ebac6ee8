"""What happens in a step: the state that processes see, and the built-in processes."""
