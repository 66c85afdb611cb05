"""Messages to and from the sources, over links that may delay or lose them."""
