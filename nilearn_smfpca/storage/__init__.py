"""What is kept on disk: models, images, and the folder of seed maps."""
