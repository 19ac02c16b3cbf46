"""What a job needs of a worker beyond tomoserve itself, as a set of words.

A word is an optional module (`torch`), a plugin's method (`method.landweber`), or a plugin's steps
(`steps.<package>`). Each set has its own queue. Steps combine freely, so they count by package:
a queue for each choice among twenty steps would be a million queues.
"""

import itertools
from collections.abc import Iterable

from tomoserve.spec.job import METHODS, Job
from tomoserve.spec.steps import STEPS, chosen_steps


def method_needs(name: str) -> frozenset[str]:
    plugin = [f"method.{name}"] if name in METHODS.plugins else []
    return frozenset([*METHODS[name].requires, *plugin])


def step_needs(name: str) -> frozenset[str]:
    return frozenset([f"steps.{STEPS.plugins[name].package}"] if name in STEPS.plugins else [])


def job_needs(job: Job) -> frozenset[str]:
    return method_needs(job.method.name).union(*map(step_needs, chosen_steps(job.preprocess)))


def possible() -> set[frozenset[str]]:
    """Every set of needs that a job can have with what is installed here."""
    steps = frozenset().union(*map(step_needs, STEPS))
    choices = [each for n in range(len(steps) + 1) for each in itertools.combinations(steps, n)]
    return {needs.union(choice) for needs in map(method_needs, METHODS) for choice in choices}


def lack(job: Job, met: Iterable[str]) -> tuple[str, str]:
    """Why a worker that meets only `met` cannot run the job, and the field to blame."""
    met = frozenset(met)
    for name in chosen_steps(job.preprocess) if method_needs(job.method.name) <= met else ():
        if not step_needs(name) <= met:
            return _plugin_lack(f"step {name}", STEPS.plugins[name].package), f"preprocess.{name}"
    return method_lack(job.method.name), "method.name"


def method_lack(name: str) -> str:
    """What to do when no worker can run the method."""
    if name in METHODS.plugins:
        return _plugin_lack(f"method {name}", METHODS.plugins[name].package)
    requires = METHODS[name].requires
    extras = ",".join(sorted(set(requires.values())))
    return (
        f"This method needs {' and '.join(requires)}, which no suitable worker has. "
        f"Install it there with: pip install 'tomoserve[{extras}]'"
    )


def _plugin_lack(what: str, package: str) -> str:
    return (
        f"No suitable worker has the {what}. Install the package {package} there, and check it "
        "with `tomoserve doctor`."
    )
