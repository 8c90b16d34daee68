"""The best path through pitch candidates, with pauses."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def best_path(score: np.ndarray, glide: np.ndarray, jump: float, switch: float) -> np.ndarray:
    """The candidate of each frame, or −1 for a pause, that has the most `score` less costs.

    `score` is (frame, candidate), and a pause scores 0. Moving by d candidates costs `glide[d]`,
    moving by any number `jump`, and entering or leaving a pause `switch`.
    """
    frames, pause = score.shape
    came_from = np.empty((frames, pause + 1), np.int16)
    before, now = np.zeros(pause + 1), np.zeros(pause + 1)
    for frame in range(frames):
        leader = 0
        for state in range(pause):
            if before[state] > before[leader]:
                leader = state
        far, far_state = before[leader] - jump, leader
        if before[pause] - switch > far:
            far, far_state = before[pause] - switch, pause
        for state in range(pause):
            best, source = far, far_state
            for other in range(max(0, state - len(glide) + 1), min(pause, state + len(glide))):
                value = before[other] - glide[abs(other - state)]
                if value > best:
                    best, source = value, other
            now[state], came_from[frame, state] = best + score[frame, state], source
        now[pause], came_from[frame, pause] = before[pause], pause
        if before[leader] - switch > before[pause]:
            now[pause], came_from[frame, pause] = before[leader] - switch, leader
        before, now = now, before
    path = np.empty(frames, np.int64)
    state = pause
    for other in range(pause):
        if before[other] > before[state]:
            state = other
    for frame in range(frames - 1, -1, -1):
        path[frame] = -1 if state == pause else state
        state = came_from[frame, state]
    return path
