"""Run as `python -m support.accounted INPUT FOLDER`: a job, and then its summary with the start and the end counted."""

import json
import sys
import time
from pathlib import Path

from parbse.input.reader import read_input
from parbse.parallel.communicator import Communicator
from parbse.workflow.job import run_job
from parbse.workflow.stages.results import usage

if __name__ == "__main__":
    comm = Communicator()
    path, folder = map(Path, sys.argv[1:])
    comm.monitor.costs["start"].busy_seconds = time.thread_time()
    summary = run_job(read_input(path), comm, folder, fresh=True).summary | usage(comm)
    if comm.is_root:
        print(json.dumps(summary))
