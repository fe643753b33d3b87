"""The linear algebra that Newton's method and the implicit adjoint share."""
