"""Whether a pose is right: free space, second-best poses, confidence and reasons."""
