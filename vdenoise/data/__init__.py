"""What to train and score on: footage, synthetic scenes, and degradations."""
