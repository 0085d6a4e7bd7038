"""Model reduction. `reduce.py` is the way in, and the other modules are its methods and their steps."""
