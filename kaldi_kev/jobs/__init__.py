"""What the recipe steps run once they are planned: the workers in their pipes, and the last stage."""
