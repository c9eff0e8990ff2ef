"""What the engines share whose evidence is a p-value for each set."""
