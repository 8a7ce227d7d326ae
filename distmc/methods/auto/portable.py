"""The stages of `auto` in the terms of a checkpoint's portable layer."""

from distmc.batches.solver import Work
from distmc.methods.auto.contest import Pilot
from distmc.methods.auto.maps import AXES, GAUSSIAN, MIXTURE, RADIAL, ROTATED, TRIANGULAR, Maps
from distmc.methods.auto.training import Training
from distmc.methods.auto.winner import Winner


def of_training(training: Training) -> Work:
    maps = training.maps
    fits = {AXES: maps.axes, ROTATED: maps.rotated, RADIAL: maps.radial, TRIANGULAR: maps.triangular} | maps.gaussians
    return {
        "fits": {name: fit for name, fit in fits.items() if fit is not None},
        "dropped": maps.dropped,
        "climbing": maps.climbing,
        "round_size": training.size,
        "n_rounds": training.n_rounds,
        "n_settled": training.n_settled,
        "anchors": training.anchors,
        "best_errors": training.best_errors,
    }


def training_from(work: Work, dim: int) -> Training:
    fits = work["fits"]
    maps = Maps(dim, fits[AXES], fits.get(ROTATED), fits.get(RADIAL), fits.get(TRIANGULAR))
    maps.gaussians = {name: fits[name] for name in (GAUSSIAN, MIXTURE) if name in fits}
    maps.dropped, maps.settled, maps.climbing = work["dropped"], work["n_settled"] > 0, work["climbing"]
    rounds = work["n_rounds"], work["n_settled"]
    return Training(maps, work["round_size"], work["anchors"], *rounds, best_errors=work["best_errors"])


def of_winner(winner: Winner) -> Work:
    checks = {"cross_check": winner.cross_check, "outlier": winner.outlier, "unsettled": winner.hasty}
    return {"replicates": winner.replicates, "first_stage": winner.first} | checks


def winner_from(work: Work, pilot: Pilot | None) -> Winner:
    return Winner(
        work["replicates"], work["first_stage"], pilot, work["cross_check"], work["outlier"], work["unsettled"]
    )
