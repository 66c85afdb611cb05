"""The product's lock-step rate at M=3, recording included, beside loops with no logic.

Needs a C compiler and libmosquitto's headers.
"""

import subprocess
import tempfile
from pathlib import Path
from statistics import median

import trustme

from bare_loops import on_aiomqtt, on_ours, on_paho, slots_per_second
from harness import Run, bare_mosquitto, verdict
from policy_loop import policy_alone
from shared.system.ports import LOOPBACK

ROUNDS = 7
SLOTS = 5000
TARGETS = {"paho": 0.7, "paho without the listener": 0.7, "aiomqtt": 1.5}


def build_c_loop(folder: Path) -> Path:
    source, program = Path(__file__).with_name("bare_loop.c"), folder / "bare_loop"
    subprocess.run(["cc", "-O2", source, "-o", program, "-lmosquitto"], check=True)
    return program


def c_rate(program: Path) -> float:
    with bare_mosquitto() as port:
        return float(subprocess.check_output([program, str(port), str(2 * SLOTS)]))


def product_rate(*flags: object) -> float:
    return Run("--slots", SLOTS, *flags).summary()["slots_per_second"]


def tls_rate(folder: Path) -> float:
    authority, ca_file, both = trustme.CA(), folder / "ca.pem", folder / "server.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(both)
    with bare_mosquitto(f"certfile {both}\nkeyfile {both}") as port:
        return product_rate("--broker", f"mqtts://{LOOPBACK}:{port}", "--ca-file", ca_file)


if __name__ == "__main__":
    rounds = []
    with tempfile.TemporaryDirectory() as folder:
        c_loop = build_c_loop(Path(folder))
        for _ in range(ROUNDS):
            rates = {
                "C": c_rate(c_loop),
                "product": product_rate(),
                "product over TLS": tls_rate(Path(folder)),
                "our client": slots_per_second(on_ours, SLOTS, False),
                "policy alone": policy_alone(SLOTS),
                "paho": slots_per_second(on_paho, SLOTS // 5),
                "paho without the listener": slots_per_second(on_paho, SLOTS // 5, False),
                "aiomqtt": slots_per_second(on_aiomqtt, SLOTS // 15),
            }
            rounds.append(rates)
            print("slots/s:", {name: round(rate) for name, rate in rates.items()}, flush=True)
    print("medians:", {name: round(median(each[name] for each in rounds)) for name in rounds[0]})
    for name, target in TARGETS.items():
        ratio = median(rates["product"] / rates[name] for rates in rounds)
        verdict(f"product / bare {name}, median", ratio, f"≥ {target}", ratio >= target)
    beside_c = [(name, "C") for name in ("product", "our client", "policy alone")]
    for one, other in (*beside_c, ("product over TLS", "product")):
        print(f"{one} / {other}, median: {median(each[one] / each[other] for each in rounds):.2f}")
