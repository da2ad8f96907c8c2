"""What is kept: the folder, its pieces and the Dataset."""
