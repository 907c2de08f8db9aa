"""Runs a plain, a delayed and a retried Celery task through the Redis URL in argv, and prints their results."""

import sys

from celery import Celery
from celery.contrib.testing.worker import start_worker

app = Celery(broker=sys.argv[1], backend=sys.argv[1])


@app.task(bind=True, name="work")
def work(task, name, failures=0):
    if task.request.retries < failures:
        raise task.retry(countdown=0.1)
    return f"{name} ran on attempt {task.request.retries + 1}"


with start_worker(app, perform_ping_check=False, shutdown_timeout=None):
    for result in [work.delay("plain"), work.apply_async(["delayed"], countdown=0.3), work.delay("retried", 1)]:
        print(result.get())
