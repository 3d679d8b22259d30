"""Decide what becomes of the work that an earlier run has left for the same output."""

from __future__ import annotations

from dataclasses import replace

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.jobs.description import describe
from vdenoise.jobs.job import Job
from vdenoise.jobs.store import Store
from vdenoise.weights.store import Weights


def take_over(store: Store, job: Job, weights: Weights, notify: Notify) -> tuple[Store, Weights]:
    """The store with the job's key, and the weights to go on with. Nothing is deleted without `--overwrite`."""
    description = describe(job, weights)
    earlier = store.description()
    adopted = replace(store, key=description.key)
    # The seals of the segments tell whose they are, even if the record is damaged.
    if earlier and earlier != description and adopted.has_own_work:
        earlier = description
    # What was read from a pipe cannot be known again.
    if not store.has_work or (earlier and not earlier.files):
        differences = None
    elif store.is_of_older_format:
        differences = store.set_older_job_aside(job, weights, notify)
        earlier = None
    elif earlier is None:
        is_ours = adopted.has_own_work and not adopted.changed_input(job.original)
        differences = [] if is_ours else ["its record cannot be read"]
    else:
        differences = description.differences_from(earlier)
        changed = None if differences else replace(store, key=earlier.key).changed_input(job.original)
        differences += [f"{changed} has another content"] if changed else []
        if not differences and earlier.weights != description.weights and not store.copy_of_weights(earlier):
            differences = ["the weights that it began with are gone"]
    if differences and not job.options.overwrite:
        raise VdenoiseError(
            f"an interrupted run has left work for {job.output_name}, but {'; '.join(differences)}.\n"
            f"Run it as before to carry on, or pass --overwrite to delete that work, which is in {store.folder}."
        )
    if differences:
        notify(f"the interrupted run's work is deleted, since {'; '.join(differences)}.")
    if differences != []:
        store.clear()
    elif earlier and (copy := store.copy_of_weights(earlier)):
        return replace(store, key=earlier.key), replace(weights, path=copy)
    elif earlier:
        description = earlier
    return store.begin(description, weights)
