"""Says which of Crazyswarm's keys did not come along."""

import difflib
from collections.abc import Iterable

from stack.config.yaml_file import Section, plain

_NOT_CARRIED = {
    "firmware_params": "this stack writes no parameters, and needs the stock PID controller",
    "firmware_logging": "flight logs hold the battery and the supervisor's state, and no other variable",
    "broadcasts": "each drone is addressed on its own",
    "reference_frame": "positions are in the motion-capture frame",
    "dynamics_configurations": "the estimator has its own limits on jumps",
}


def note_rest(section: Section, read: tuple[str, ...], notes: list[str]) -> None:
    """Note the keys that are not read. A near miss is refused: `enabeld: false` must not let a drone fly."""
    known = {plain(key): key for key in (*_NOT_CARRIED, *read)}
    for key, value in section.entries.items():
        name = known.get(plain(key))
        if name is None:
            near = difflib.get_close_matches(plain(key)[:64], [plain(k) for k in read], n=1, cutoff=0.8)
            if near:
                raise section.error(f"{printable(key):.64}", f"unknown key; did you mean {known[near[0]]!r}?")
            notes.append(f"{key!r:.64} is not carried over.")
        elif name not in read and value:
            notes.append(f"{name} is not carried over: {_NOT_CARRIED[name]}.")


def refuse_near_miss(section: Section, key: str, choices: Iterable[str]) -> None:
    """A value that is nearly one of `choices` is a slip, and must not pass for something unknown."""
    word, known = section.text(key, ""), {plain(choice): choice for choice in choices}
    if plain(word) not in known and (near := difflib.get_close_matches(plain(word)[:64], known, 1, 0.8)):
        raise section.error(key, f"unknown value {word!r:.40}; did you mean {known[near[0]]!r:.40}?")


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
