"""Figures and other people's text, as a reader should see them."""


def printable(text: object) -> str:
    """Someone else's text, with whatever could steer a terminal or reorder a line spelled out."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def brief(number: int) -> str:
    """For an axis, whose numbers are round: 1500 is 1.5k."""
    for size, suffix in ((10**12, "T"), (10**9, "B"), (10**6, "M"), (10**3, "k")):
        if number >= size:
            return f"{number / size:g}{suffix}"
    return str(number)
