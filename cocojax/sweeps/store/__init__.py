"""What a sweep stores: the folder, its pieces and the Dataset."""
