"""Where and how stages run: compiled programs, batches, meshes, memory and progress."""
