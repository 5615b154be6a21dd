import numpy as np

import logs

STAMPS = [("seq", "<i8"), ("time", "<f8")]
DTYPES = {
    "pose": np.dtype([*STAMPS, ("position", "<f8", (2, 3)), ("mode", "<i8", (2,))]),
    "note": np.dtype([*STAMPS, ("name", "S8"), ("level", "<i8"), ("text", "S32")]),
    "silent": np.dtype(STAMPS),
}
TEXTS = [b"", b"a", b"ab", b"abc", b"abcd", "λ₂ <b>".encode(), b"12345678"]


def batch(number, size=7):
    """Seeded records; batch 0 starts at seq 1."""
    rng = np.random.default_rng(number)
    pose, note = np.zeros(size, DTYPES["pose"]), np.zeros(size, DTYPES["note"])
    pose["seq"] = note["seq"] = number * size + np.arange(size) + 1
    pose["time"] = note["time"] = pose["seq"] / 8
    pose["position"], pose["mode"] = rng.normal(size=(size, 2, 3)), rng.integers(-9, 9, (size, 2))
    note["name"], note["text"] = rng.choice(TEXTS[:5], size), rng.choice(TEXTS, size)
    note["level"] = rng.integers(-(2**62), 2**62, size)
    return {"pose": pose, "note": note}


def joined(topic, numbers):
    return np.concatenate([np.zeros(0, DTYPES[topic]), *(batch(number)[topic] for number in numbers)])


def write_log(path, batches=3, summary=None, **config):
    """Returns the file's size after each flush, the first being before any record."""
    writer = logs.LogWriter(path, DTYPES, config)
    sizes = [path.stat().st_size]
    for number in range(batches):
        writer.write(batch(number))
        writer.flush()
        sizes.append(path.stat().st_size)
    writer.close(summary)
    return sizes
