"""What each Ray Train worker runs."""

import os
import socket
from dataclasses import dataclass
from typing import Any

import psutil
import torch
from torch import distributed

from tailfield.estimators.networks.spec import NetworkSpec
from tailfield.estimators.networks.training import Checkpoint, Team, learn


@dataclass(frozen=True)
class Job:
    """Each worker takes fields from its own bounded queue in `feeds`. The first one puts
    checkpoints in `news` for the driver to write, so that no shared disk is needed."""

    spec: NetworkSpec
    last: Checkpoint | None
    feeds: list[Any]
    news: Any
    device: str
    threads: int

    def run(self) -> None:
        torch.set_num_threads(self.threads)
        team = _join_team()
        source = iter(self.feeds[team.rank].get, None)
        for checkpoint in learn(self.spec, source, self.last, self.device, team):
            if team.rank == 0:
                self.news.put(checkpoint.to_bytes())
        if team.size > 1:
            distributed.destroy_process_group()


def _join_team() -> Team:
    """Meet on the node's own address. Torch's usual rendezvous listens on every interface.

    Gloo carries GPU tensors too, and a gradient here is under a megabyte.
    """
    import ray.train
    from ray.train.collective import broadcast_from_rank_zero

    context = ray.train.get_context()
    rank, size = context.get_world_rank(), context.get_world_size()
    if size == 1:
        return Team()
    own = ray.util.get_node_ip_address()
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == own for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    if rank == 0:
        family = socket.AF_INET6 if ":" in own else socket.AF_INET
        listener = socket.create_server((own, 0), family=family)
        host, port = broadcast_from_rank_zero((own, listener.getsockname()[1]))
        store = distributed.TCPStore(host, port, size, True, master_listen_fd=listener.detach())
    else:
        host, port = broadcast_from_rank_zero(None)
        store = distributed.TCPStore(host, port, size)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=size)
    return Team(rank, size, distributed.all_reduce)
