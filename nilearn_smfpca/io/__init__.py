"""Images, meshes and files to arrays, and back."""
