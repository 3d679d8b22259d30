"""What only the files of earlier releases need. Only the loaders of checkpoints, recipes and jobs import this."""
