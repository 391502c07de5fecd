"""`forecast`: a model continued past its last frame."""
