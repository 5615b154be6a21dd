"""The way to the drones: setpoints (`attitude`), URIs (`uri`), air time (`budget`) and the links (`link`).

Import from those modules. Only `link` loads cflib.
"""

__all__ = ["attitude", "budget", "link", "uri"]
