"""Ranks as threads, whose transport records every message. Unlike MPI's ranks, they take no time to start."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from queue import SimpleQueue
from unittest import mock

import cvxpd
from cvxpd.backend.network import agents
from cvxpd.network.comm.transport import Transport


class RecordingTransport(Transport):
    """Each message of the solve carries a Lamport clock: the length of the longest chain of messages that led to it."""

    def __init__(self, rank, queues):
        self.rank, self.size, self._queues = rank, len(queues), queues
        super().__init__()
        self.clock = 0
        #: The receiver and the bytes of each message of the solve, and the messages before each collective call.
        self.messages, self.collectives = [], []
        self._in_collective = False

    def send(self, rank, message):
        if not self._in_collective:
            self.messages.append((rank, sum(array.nbytes for array in message)))
        self._queues[self.rank][rank].put((0 if self._in_collective else self.clock + 1, deepcopy(message)))

    def receive(self, rank):
        clock, message = self._queues[rank][self.rank].get(timeout=60)
        self.clock = max(self.clock, clock)
        return message

    def everyone(self, message):
        return self._collective(super().everyone, message)

    def broadcast(self, message):
        return self._collective(super().broadcast, message)

    def _collective(self, call, message):
        self.collectives.append(self.clock)
        with mock.patch.object(self, "_in_collective", True):
            return call(message)


def solve_on_ranks(model, holdings, **options):
    """Each rank's Report and transport. `model` takes a rank's nodes, and gives the arguments of `solve_network`."""
    queues = [[SimpleQueue() for _ in holdings] for _ in holdings]
    transports = [RecordingTransport(rank, queues) for rank in range(len(holdings))]
    arguments = [model(nodes) for nodes in holdings]
    with mock.patch.object(agents, "MPITransport", lambda comm: comm), ThreadPoolExecutor(len(holdings)) as pool:
        jobs = [
            pool.submit(cvxpd.solve_network, **given, comm=comm, **options)
            for given, comm in zip(arguments, transports)
        ]
        return [job.result() for job in jobs], transports


def counts(report):
    return report.status, report.num_iters, report.total_rounds, report.rounds, report.reductions, report.bytes_sent
