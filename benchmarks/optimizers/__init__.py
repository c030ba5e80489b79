"""A test bed for optimizers: problems with known optima, drawn from a seed.

    python -m benchmarks.optimizers tolerance --seeds 0:5 --out tol.jsonl
    python -m benchmarks.optimizers budgets --seeds 0:5 --out ours.jsonl
    python -m benchmarks.optimizers peers --seeds 0:5 --out peers.jsonl
    python -m benchmarks.optimizers report tol.jsonl ours.jsonl peers.jsonl
    python -m benchmarks.optimizers verify

Seeds below 1,000 are for tuning. `--reported` takes its seeds from the commit's hash, and adds the
families in `families/held_out.py`. `sizes` chooses the peers' sample sizes on tuning seeds, and
writes them to `peer_sizes.json`. ASTRO-DF needs the package simoptlib.
"""
