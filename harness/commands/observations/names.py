"""What a column's name says: its unit, and which of x, y and z it holds."""

import re

_BRACKETED = re.compile(r"\s*[\[(]\s*(?!(?:-?\d+|[xyz])\s*[\])])([^\[\]()]*)[\])]$", re.IGNORECASE)
_SYMBOL = (
    r"(?:[pnuµμmcdkMG]?(?:m|s|g|V|A|K|N|J|W|T|Hz|Pa|rad|mol|eV|L)|h|min|sec|deg|px|in|ft|dB|ppm|a\.u\.|%|°[CF]?"
    r"|(?:milli|centi|kilo)?met(?:er|re)s?|seconds?|degrees?|pixels?|counts?|[Uu]nits?)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[\[(].*[\])]|(?:1|{_SYMBOL})(?:[/*·. ]{_SYMBOL})+|{_SYMBOL}")


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def without_unit(name: str) -> str:
    """Remove a unit in brackets from a name. The brackets of ball[0] and ball(x) stay."""
    return _BRACKETED.sub("", name.strip())


def unit_in(name: str) -> str:
    return found[1].strip() if (found := _BRACKETED.search(name.strip())) else ""


def words_in(name: str) -> list[str]:
    """Split a name into lower-case words: goal_y, Goal Y and goalY all give goal and y."""
    return re.findall(
        r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XYZ])(?=[A-Z][a-z])", " ", without_unit(name)).lower()
    )


def axis_in(name: str) -> str:
    axes = [word for word in words_in(name) if word in ("x", "y", "z")]
    return axes[0] if len(axes) == 1 else ""


def order_by_axis(names: list[str]) -> list[int] | None:
    """Return the order that puts the names with x before y before z, or None if they tell no axes."""
    order = list(range(len(names)))
    axes = [axis_in(name) for name in names]
    if len(names) > 1 and all(axes) and len(set(axes)) == len(axes):
        return sorted(order, key=axes.__getitem__)
    # Names that differ in that one letter, as ypos and xpos or y2 and x2 do, change places among themselves.
    families: dict[tuple[str, str], dict[str, int]] = {}
    for place, name in enumerate(without_unit(name).lower() for name in names):
        for letter in re.finditer("[xyz]", name):
            families.setdefault((name[: letter.start()], name[letter.end() :]), {})[letter[0]] = place
    related = [family for family in families.values() if len(family) > 1]
    for family in related:
        for place, axis in zip(sorted(family.values()), sorted(family), strict=True):
            order[place] = family[axis]
    return order if related and len(set(order)) == len(order) else None
