"""Each flaw is one function. It gets a strength from 0 to 1, and an arm, or None for all arms."""

import numpy as np

from tests.spoilt.logs import Line

OF_THE_WORLD, OF_THE_LOG = {}, {}
# The first events cannot show these, so a decision made then is withheld only afterwards.
SEEN_IN_HINDSIGHT = {"sorted_file", "bursts", "sessions"}


def of_the_world(flaw):
    """It changes what happens, and perhaps the truth."""
    OF_THE_WORLD[flaw.__name__] = flaw
    return flaw


def of_the_log(flaw):
    """It changes what is written down."""
    OF_THE_LOG[flaw.__name__] = flaw
    return flaw


def between(least, most, strength):
    return least * (most / least) ** strength


@of_the_world
def outliers(world, strength, arm):
    world.outliers[slice(None) if arm is None else arm] = between(0.003, 0.6, strength)
    world.outlier_size = world.rng.choice([5, 15, 40])


@of_the_world
def ramp(world, strength, arm):
    """The control's share falls in three steps."""
    last = between(0.2, 0.7, strength)
    share = np.select([world.progress < 1 / 3, world.progress < 2 / 3], [0.03, last / 3], last)
    others = world.rng.integers(1, world.arms, world.size)
    world.arm, world.ramps = others * (world.rng.random(world.size) < share), True


@of_the_world
def drift(world, strength, arm):
    """The baseline rises or falls, steadily or in one step."""
    shape = world.progress if world.rng.random() < 0.5 else world.progress > 2 / 3
    world.level *= between(1.2, 16, strength) ** (world.rng.choice([-1, 1]) * shape)
    world.level, world.drifts = world.level / world.level.mean(), True


@of_the_world
def ramp_with_drift(world, strength, arm):
    ramp(world, strength, arm)
    drift(world, strength, arm)


@of_the_world
def repeated_users(world, strength, arm):
    """Users come back. A shop logs their exposure again, and a service routes each request afresh."""
    if world.arms > 2:
        world.visits += world.rng.poisson(between(0.05, 1, strength), world.size)
    else:
        world.user = world.rng.integers(0, world.size / between(1.1, 300, strength), world.size)


def _clusters(world, strength):
    """Each cluster has one arm, and its members behave alike."""
    count = int(world.size / between(3, 400, strength))
    cluster = world.rng.integers(0, count, world.size)
    world.arm = world.rng.choice(world.arm, count)[cluster]
    world.level, world.clustered = (
        world.level * world.rng.gamma(0.7, 1 / 0.7, count).clip(max=5)[cluster],
        True,
    )
    return cluster


@of_the_world
def sticky_users(world, strength, arm):
    world.user = _clusters(world, strength)


@of_the_world
def accounts(world, strength, arm):
    world.account = _clusters(world, strength)


@of_the_world
def bursts(world, strength, arm):
    world.burst, world.clustered = round(between(3, 30, strength)), True


@of_the_world
def sessions(world, strength, arm):
    """Each user sends many requests, among those of a few others, and one in ten has all the failures."""
    length = between(3, 150, strength)
    world.user = (np.arange(world.size) / length + world.rng.uniform(0, 30, world.size)).astype(int)
    world.level = 10.0 * (world.rng.random(world.user.max() + 1) < 0.1)[world.user]
    world.sessions = world.clustered = True


def _victims(log, rng, strength, arm):
    """Either any events, or only the orders, failures and slow requests."""
    only_notable = rng.random() < 0.75
    share = 0.95 * strength**3 if only_notable else between(0.00003, 0.1, strength)
    chosen = (log.lines[i] for i in np.flatnonzero(rng.random(len(log.lines)) < share).tolist())
    victims = [line for line in chosen if arm in (None, line.arm) and (line.notable or not only_notable)]
    log.lost += len(victims)
    return victims


@of_the_log
def cut_lines(log, scenario, rng, strength, arm):
    for line in _victims(log, rng, strength, arm):
        line.cut = True


@of_the_log
def missing_keys(log, scenario, rng, strength, arm):
    for line in _victims(log, rng, strength, arm):
        line.event.pop(scenario.key, None)


@of_the_log
def missing_times(log, scenario, rng, strength, arm):
    for line in _victims(log, rng, strength, arm):
        line.event.pop(scenario.time, None)


@of_the_log
def missing_amounts(log, scenario, rng, strength, arm):
    """Orders lack their total, or have null in its place."""
    for line in _victims(log, rng, strength, arm):
        if line.event.pop("total", None) and rng.random() < 0.5:
            line.event["total"] = None


@of_the_log
def sorted_file(log, scenario, rng, strength, arm):
    """By outcome, either way, or by arm."""
    way = rng.choice([-1, 1]).item()
    log.lines.sort(key=lambda line: way * (line.notable if arm is None or not scenario.time else line.arm))
    log.reordered = True


@of_the_log
def repeated_deliveries(log, scenario, rng, strength, arm):
    """Every event has an id, and some come again right away."""
    for number, line in enumerate(log.lines):
        line.event["messageId"] = f"m{number}"
    lost, again = log.lost, set(map(id, _victims(log, rng, strength, arm)))
    log.lines = [each for line in log.lines for each in [line] * (1 + (id(line) in again))]
    log.lost, log.rewritten = lost, True


@of_the_log
def logins(log, scenario, rng, strength, arm):
    """Some buyers log in before they order. Their orders then have the account's id, and perhaps no other."""
    share, lines, log.rewritten, log.linked = between(0.05, 1, strength), [], True, True
    for line in log.lines:
        event = line.event
        if line.notable and arm in (None, line.arm) and rng.random() < share and scenario.key in event:
            ids = {"login": f"l{event[scenario.key]}", scenario.key: event[scenario.key]}
            time = {scenario.time: event[scenario.time]} if scenario.time in event else {}
            lines.append(Line(ids | time | {"event": "login"}, line.arm, False))
            event |= ids | ({scenario.key: None} if time and rng.random() < 0.5 else {})
        lines.append(line)
    log.lines = lines


@of_the_log
def late_uploads(log, scenario, rng, strength, arm):
    """The log is a stream, in which some events come late. One that a flaw has sorted is a file."""
    if log.reordered:
        return
    longest = scenario.longest_delay * rng.uniform(strength**2, 1)
    late = _victims(log, rng, strength, arm)
    for line in late:
        line.delay = rng.uniform(0, longest)
    arrivals, time = {}, 0.0
    for line in log.lines:
        time = line.event.get(scenario.time, time)
        arrivals[id(line)] = time + line.delay
    log.lines.sort(key=lambda line: arrivals[id(line)])
    log.streamed, log.first_late = True, min((arrivals[id(line)] for line in late), default=0.0)


OF_EVERY_LOG = ("repeated_deliveries", "cut_lines", "missing_keys", "sorted_file")
