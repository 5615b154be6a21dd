"""Drawn scripts and walks. `python -m tests.stack.scripts.drawn scripts|walks FIRST_SEED COUNT` flies many."""

import sys
from pathlib import Path

import numpy as np

import stack
from stack.trials.pool import fly_all
from tests.stack.scripts.rig import fly_file

RECKLESS = Path(__file__).with_name("reckless.py")
AIRFRAMES = ["2.1", "2.1+", "thrust-upgrade", "brushless"]
FASTEST_WALK = 1.4  # m/s


def reckless_script(seed, log=None):
    random = np.random.default_rng([seed, 1])
    airframes = ("simulation.airframes", random.choice(AIRFRAMES, 3).tolist())
    options = {
        "drones": str(random.integers(2, 9)),
        "overrides": [airframes, ("simulation.radio_rate_hz", 50)],
    }
    return fly_file(RECKLESS, args=(str(seed),), seed=seed, log=log, **options).summary


def walk(random, start):
    """Legs of 0.6 m and more between stops, and turns at full speed. It keeps 1.3 m from the walls."""
    points, times, pieces, here, pace = [], [], [], np.array(start), np.zeros(2)
    while sum(times) < 12:
        goal = random.uniform(-1.7, 1.7, 2)
        if (length := np.linalg.norm(goal - here)) < 0.6:
            continue
        wanted = (goal - here) / length * random.choice([random.uniform(0.5, FASTEST_WALK), FASTEST_WALK])
        for velocity in [np.zeros(2)] * (random.random() < 0.3) + [wanted]:
            # People start, stop and turn at up to about 3 m/s².
            seconds = max(np.linalg.norm(velocity - pace) / random.uniform(1.5, 3.0), 0.05)
            steady = (
                max(length / np.linalg.norm(wanted) - seconds, 0.05)
                if velocity.any()
                else random.uniform(0.2, 1)
            )
            for duration, accel in ((seconds, (velocity - pace) / seconds), (steady, np.zeros(2))):
                terms = np.zeros((3, 8))
                terms[:2, :3] = np.column_stack([here, pace, accel / 2])
                pieces.append([duration, *terms.ravel()])
                times.append(duration)
                here, pace = here + duration * (pace + duration * accel / 2), pace + duration * accel
                points.append(here)
    if np.abs(points).max() > 1.9:
        return walk(random, start)
    stop = np.zeros((3, 8))
    stop[:2, :3] = np.column_stack([here, pace, -pace])
    return [*pieces, [0.5, *stop.ravel()]]


def among_drones(seed, out=None):
    """A person walks among drones that hover, or cross the room, and stands still before they land."""
    random, places = np.random.default_rng([seed, 2]), []
    count, start = random.integers(1, 7), random.uniform(-1.7, 1.7, 2)
    while len(places) < count:
        place = random.uniform(-2.2, 2.2, 2)
        if np.linalg.norm(place - start) > 1.0 and all(
            np.linalg.norm(place - other) > 0.7 for other in places
        ):
            places.append(place)
    pieces, dimensions = walk(random, start), int(random.choice([2, 3]))
    drones = [{"name": f"d{k}", "start": place} for k, place in enumerate(places)]
    for drone in drones if random.random() < 0.5 else ():
        drone["reference"] = {
            "kind": "swing",
            "to": random.uniform(-2.2, 2.2, 2),
            "period": random.uniform(12, 20),
        }
    motion = {"kind": "polynomial", "file": "walk.csv", "pieces": pieces}
    person = {"kind": "cylinder", "radius": 0.3, "center": start, "body": "hat", "motion": motion}
    mission = {
        "duration": sum(piece[0] for piece in pieces) + 1,
        "dimensions": dimensions,
        "height": random.uniform(0.5, 1.6),
        "drones": drones,
        "filter": {"max_speed": 0.8 if seed % 4 else 2.0},
        "barriers": [{"name": "person", "kind": "keep-out", "shape": person}],
        "simulation": {"radio_rate_hz": 50, "airframes": random.choice(AIRFRAMES, 3), "room": ROOM},
    }
    return stack.simulate(mission, seed=seed, out=out).summary


ROOM = {"low": [-3.5, -3.5, 0], "high": [3.5, 3.5, 2.5]}


def main(kind, first, count):
    seeds, harmed, broken = range(int(first), int(first) + int(count)), 0, 0
    flown = {"scripts": reckless_script, "walks": among_drones}[kind]
    for seed, summary in zip(seeds, fly_all(flown, seeds, None, None), strict=True):
        limits = summary["broken_limits"] + summary["whole_flight"]["broken_limits"]
        harmed, broken = harmed + bool(summary["harm"]), broken + bool(limits)
        if others := [text for text in summary["failures"] if "reckless.py" not in text]:
            print(f"seed {seed}: {'; '.join(others)}", flush=True)
    print(f"{count} flights: {harmed} with harm, {broken} with a broken limit")


if __name__ == "__main__":
    main(*sys.argv[1:])
