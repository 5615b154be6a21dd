"""Missions, controllers, processes, supervisor, dashboard, drills and the `mcbf` command."""

__all__: list[str] = []
