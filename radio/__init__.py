"""The way to the drones: setpoints (`attitude`), URIs and air time (`budget`) and cflib links (`link`).

Import from those modules. Only `link` loads cflib.
"""

__all__ = ["attitude", "budget", "link"]
