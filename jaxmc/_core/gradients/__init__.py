"""What makes estimates differentiable, and tells when they are not."""
