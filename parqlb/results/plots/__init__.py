"""The style and the maps that the pictures of all kinds share."""
