"""Power flow and load allocation."""
