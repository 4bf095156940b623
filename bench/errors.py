import click


class InvalidRun(click.ClickException):
    """Something happened that would make the figures meaningless, so none are given."""
