"""Clocks, memory and table rows."""

import concurrent.futures
import multiprocessing
import threading
import time

import jax
import psutil


def once(function):
    """The seconds of one call, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def warm(function, budget=1.0):
    """The best of as many calls as fit the budget, and the result."""
    seconds, result = once(function)
    times = [seconds]
    while sum(times) < budget:
        times.append(once(function)[0])
    return min(times), result


def in_turns(*functions):
    """The best time of each, and the last one's result. Turns even out a changing load."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < 3 and (len(rounds) < 2 or time.perf_counter() - began < 20):
        rounds.append([warm(function, 0.5) for function in functions])
    _, result = rounds[-1][-1]
    return [min(seconds for seconds, _ in turns) for turns in zip(*rounds, strict=True)], result


def compiled(function, *args):
    """The seconds to trace and compile, and the program bound to its arguments."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    return time.perf_counter() - began, lambda: program(*args)


def _watched(function, args):
    process, peak, done = psutil.Process(), [0], threading.Event()

    def watch():
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = function(*args)
    done.set()
    return result, peak[0] / 2**30


def alone(function, *args):
    """The result of a call in a fresh process, and that process's peak memory in GiB."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, function, args).result()


def row(*cells):
    print(
        "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |",
        flush=True,
    )
