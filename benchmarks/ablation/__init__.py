"""What each rule of the recipe is worth, on a fixed suite of small tasks."""
