"""What keeps stored data opening: old module paths, and migrations."""
