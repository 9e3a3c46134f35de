"""What is done with a map once it is predicted: smoothing, sieving, and tables from it."""
