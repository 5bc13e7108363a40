import contextlib
import socket
import subprocess
import threading

import numpy as np

from groundsim.hil.processor.leon3 import C_FOLDER
from tests.helpers import PAPER, sets

FEW = sets(PAPER, "constellation.equipped=['A3', 'B3', 'C5']", "burst.peak_flux=4")
# It takes our background, and scores single bins. BODY runs for each of them.
SIMPLE = """
#include <math.h>
#include "grbnet_trigger.h"
typedef struct { uint32_t columns, seen; double knob; } own;
const grbnet_description grbnet_trigger = {GRBNET_TRIGGER_VERSION, sizeof(own), 0, 5};
const char *grbnet_trigger_start(void *state, const grbnet_setup *setup) {
    own *self = state;
    self->columns = setup->plates * setup->channels;
    self->knob = setup->parameter_count ? setup->parameters[0].value : 0;
    return 0;
}
void grbnet_trigger_score(void *state, const grbnet_bins *bins, float *score, uint32_t *window) {
    own *self = state;
    for (uint32_t bin = 0, at = 0; bin < bins->count; bin++, self->seen++) {
        float excess = 0, variance = 1;
        for (uint32_t column = 0; column < self->columns; column++, at++) {
            excess += bins->counts[at] - bins->expected[at];
            variance += bins->expected[at] * (1 + bins->expected[at] * bins->uncertainty[at]);
        }
        score[bin] = excess / sqrtf(variance), window[bin] = 1;
        BODY;
    }
}
"""


def source(folder, body="", text=SIMPLE):
    (folder / "mine.c").write_text(text.replace("BODY", body))
    return folder / "mine.c"


def library(path, folder):
    options = "-O2", "-Wall", "-Wextra", "-Werror", "-std=c99", "-pedantic", "-shared", "-fPIC"
    target = folder / "libmine.so"
    subprocess.run(["cc", *options, f"-I{C_FOLDER}", "-o", target, path, "-lm"], check=True)
    return target


def packets(folder):
    found = {path.name: path.read_bytes() for path in folder.glob("telemetry/*")}
    assert found
    return found


@contextlib.contextmanager
def noisy(url, share):
    """Yields the URL of a line to a test's server that changes, drops and inserts bytes."""

    def carry(origin, target, rng):
        with contextlib.suppress(OSError):
            while data := bytearray(origin.recv(4096)):
                for at in np.flatnonzero(rng.random(len(data)) < share)[::-1]:
                    data[at : at + 1] = rng.bytes(rng.integers(3))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def serve():
        address = "127.0.0.1", int(url.rpartition(":")[2])
        with listener.accept()[0] as host, socket.create_connection(address) as device:
            for each in (host, device):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=carry, args=(device, host, np.random.default_rng(1)))
            back.start()
            carry(host, device, np.random.default_rng(2))
            back.join()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
