"""The median number of evaluations that each stopping rule takes, at rtol = 0.01 and 95%."""

import math

import numpy as np

import distmc


def huber(rng, n):
    x = rng.normal(size=n)
    return np.exp((x**2 - np.abs(x) ** 2.5) / 2) / 1.5


STREAMS = {
    "Beta(2, 5)": lambda rng, n: rng.beta(2, 5, n),
    "Huber's example": huber,
    "Bernoulli(0.2)": lambda rng, n: rng.random(n) < 0.2,
}
RULES = ["gbas", "dklr", "hoeffding", "bernstein", None]

if __name__ == "__main__":
    print("| Stream | Central limit | GBAS | DKLR | Hoeffding | Bernstein | Default |\n" + "|---" * 7 + "|")
    for name, draw in STREAMS.items():
        sample = draw(np.random.default_rng(0), 10**6)
        counts = [math.ceil((1.96 * sample.std() / sample.mean() / 0.01) ** 2)]
        for stop in RULES:
            runs = [distmc.mean(draw, value_range=(0, 1), rtol=0.01, stop=stop, rng=seed) for seed in range(9)]
            counts.append(int(np.median([r.n_evals for r in runs])))
        print(f"| {name} | " + " | ".join(f"{count:,}" for count in counts) + " |")
