"""Run under `unshare -rn`: clients here, Motive in a second namespace, and no default route."""

import os
import socket
import subprocess
import sys
from contextlib import closing

from tests.estimation.motive_mock import Motive

CLIENT, SERVER = "192.0.2.1", "192.0.2.2"


def bring_up(device, address):
    subprocess.run(["ip", "address", "add", f"{address}/24", "dev", device], check=True)
    subprocess.run(["ip", "link", "set", device, "up"], check=True)


def serve():
    print(flush=True)
    broadcast = input() == "broadcast"
    bring_up("motive0", SERVER)
    with (
        Motive([("a", 3)], (4, 1), SERVER, "239.255.42.77", port=1510) as new,
        Motive([("a", 3)], (2, 10), SERVER, "239.255.42.99", port=1520) as old,
    ):
        if broadcast:
            new.data.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            new.broadcast = "192.0.2.255"
        print(new.port, old.port, flush=True)
        sys.stdin.read()


def listen():
    from estimation.client import NatNetClient

    command = ["unshare", "-n", sys.executable, "-m", __spec__.name, "serve"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        server.stdout.readline()
        subprocess.run(
            f"ip link add name lab0 type veth peer name motive0 netns {server.pid}".split(), check=True
        )
        bring_up("lab0", CLIENT)
        print(os.environ["MOTIVE_SENDS"], file=server.stdin, flush=True)
        for port in map(int, server.stdout.readline().split()):
            clients = [NatNetClient(SERVER, ["a"], "y", port, interface) for interface in (None, CLIENT)]
            for client in clients:
                client.connect(20)
            for client in clients:
                with closing(client):
                    print(client.description, client.receive(20)[-1].position.tolist())


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], (
        "not in a namespace"
    )
    serve() if sys.argv[1:] else listen()
