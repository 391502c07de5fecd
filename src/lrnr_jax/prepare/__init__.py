"""What is learnt from the data before and after training."""
