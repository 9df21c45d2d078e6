"""A sheet's height, strain and pseudo-field as maps in the user's units."""


class Mapped:
    """The part of `Sheet` that shows it with no calculation."""
