"""Reading and writing a saved detector, in a folder or on the Hub. Plain data goes in and comes out."""
